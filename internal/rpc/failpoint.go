package rpc

import (
	"context"
	"path"

	"google.golang.org/grpc"

	"github.com/kubecoda/kubecoda/internal/failpoint"
)

// passFailpoints marks both ends of a call.
func passFailpoints(ctx context.Context, method string, request, reply any, conn *grpc.ClientConn, invoke grpc.UnaryInvoker, options ...grpc.CallOption) error {
	failpoint.Pass("about to call " + path.Base(method))
	defer failpoint.Pass("called " + path.Base(method))
	return invoke(ctx, method, request, reply, conn, options...)
}
