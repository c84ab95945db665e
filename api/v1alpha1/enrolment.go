package v1alpha1

// A node has one certificate for each VolumeStorageGroup that it uses. It asks for
// it in a CertificateSigningRequest, sent with its pod's token. The operator signs
// the key for the node that the token names, or denies the request and says why.
const (
	// NodeSigner is the request's signerName.
	NodeSigner = "kubecoda.io/node"
	// GroupAnnotation, on the request, names the group.
	GroupAnnotation = "kubecoda.io/group"
)
