module github.com/kubecoda/kubecoda

go 1.26.0
