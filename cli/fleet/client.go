package fleet

import "sigs.k8s.io/controller-runtime/pkg/client"

// Client returns the client of the API server, for the commands that have packages of their own.
func (f *Fleet) Client() client.Client { return f.api }
