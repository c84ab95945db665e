// Cluster starts the test cluster for a person to use, and removes it. It is run
// from the root of the checkout by `make cluster-up` and `make cluster-down`.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/kubecoda/kubecoda/test/cluster"
)

func main() {
	cluster.Init()
	name := flag.String("name", "dev", "which cluster")
	chart := flag.Bool("chart", true, "install charts/kubecoda")
	flag.Parse()

	var err error
	switch flag.Arg(0) {
	case "up":
		err = up(*name, *chart)
	case "down":
		err = cluster.Down(*name)
	default:
		err = errors.New("usage: cluster [-name NAME] [-chart=false] up|down")
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "Error:", err)
		os.Exit(1)
	}
}

func up(name string, chart bool) error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()

	fmt.Println("Starting the control plane and two nodes")
	c, err := cluster.Up(ctx, cluster.Config{Name: name, Repo: "."})
	if err != nil {
		return err
	}
	if err := c.EnableSnapshots(ctx); err != nil {
		return errors.Join(err, c.Close())
	}
	if chart {
		fmt.Println("Installing the chart")
		if err := c.InstallChart(ctx); err != nil {
			if ctx.Err() == nil {
				fmt.Fprintln(os.Stderr, c.Diagnose(ctx))
			}
			return errors.Join(err, c.Close())
		}
	}
	fmt.Println(c.Usage())
	return c.Keep()
}
