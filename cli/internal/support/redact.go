package support

import "regexp"

// Removed stands where a secret was.
const Removed = "[removed]"

// secretName matches the name of a setting whose value is a secret. It does not match secretName.
const secretName = `(?i:password|passwd|passphrase|token|secret|credentials?|authorization|(?:api|access|private|secret)[_-]?key)`

// secrets are in the order of their use. Each keeps its first and second group, if it has them.
var secrets = []*regexp.Regexp{
	// A key in PEM, also within a quoted string. A log may have been cut before its end, or after its start.
	regexp.MustCompile(`-----BEGIN [A-Z ]*PRIVATE KEY-----(?:[^"]*?-----END [A-Z ]*PRIVATE KEY-----|(?:[A-Za-z0-9+/=\s]|\\+[nr])*)`),
	regexp.MustCompile(`(?:[A-Za-z0-9+/=]+\r?\n)+-----END [A-Z ]*PRIVATE KEY-----`),
	// PEM in base64, as a Secret or a kubeconfig has it.
	regexp.MustCompile(`LS0tLS1CRUdJTi[A-Za-z0-9+/=]+`),
	// A JSON Web Token, such as a service account's.
	regexp.MustCompile(`eyJ[\w-]{8,}\.[\w-]{8,}\.[\w-]*`),
	regexp.MustCompile(`((?:Bearer|Basic) )[\w.~+/=-]{8,}`),
	// The user and the password of a URL, such as a proxy's.
	regexp.MustCompile(`(\w://)[^\s/"]+(@)`),
	regexp.MustCompile(`(` + secretName + `\\*"? ?[=:] ?\\*")[^"\\\n]+`),
	regexp.MustCompile(`(` + secretName + `=)[^\s"&\\]+`),
	// After a colon, only what is too long to be the next word of a sentence.
	regexp.MustCompile(`(` + secretName + `: )[\w.~+/=-]{16,}`),
}

// Redact returns text without the keys, tokens and passwords that can be told by their form or their name.
func Redact(text []byte) []byte {
	for _, secret := range secrets {
		text = secret.ReplaceAll(text, []byte("${1}"+Removed+"${2}"))
	}
	return text
}
