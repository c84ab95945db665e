package cluster

import (
	"embed"
	"os"
	"path/filepath"
	"strings"
	"text/template"
)

//go:embed templates
var templateFiles embed.FS

var templates = template.Must(template.New("").Option("missingkey=error").ParseFS(templateFiles, "templates/*"))

type values map[string]any

func render(name string, v values) (string, error) {
	var text strings.Builder
	err := templates.ExecuteTemplate(&text, name, v)
	return text.String(), err
}

func writeTemplate(path, name string, v values) error {
	text, err := render(name, v)
	if err != nil {
		return err
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}
	return os.WriteFile(path, []byte(text), 0o600)
}
