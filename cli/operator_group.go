package cli

import (
	"fmt"

	"github.com/spf13/cobra"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/util/yaml"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
)

func newCreateGroupCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "create-group MANIFEST",
		Short: "Make a VolumeStorageGroup from its YAML, unless it exists; install.yaml runs this",
		Args:  arguments("MANIFEST"),
		RunE: func(cmd *cobra.Command, args []string) error {
			var group unstructured.Unstructured
			if err := yaml.Unmarshal([]byte(args[0]), &group); err != nil {
				return fmt.Errorf("MANIFEST is not an object in YAML: %w", err)
			}
			if group.GroupVersionKind() != v1alpha1.GroupVersion.WithKind("VolumeStorageGroup") {
				return fmt.Errorf("MANIFEST is not a VolumeStorageGroup of %s", v1alpha1.GroupVersion)
			}
			kubernetes, err := connectKubernetes()
			if err != nil {
				return err
			}
			api, err := client.New(kubernetes, client.Options{})
			if err != nil {
				return err
			}
			return client.IgnoreAlreadyExists(api.Create(cmd.Context(), &group, client.FieldValidation("Strict")))
		},
	}
}
