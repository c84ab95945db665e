package vice

import (
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
)

func TestLoneMemberRestartsUnderAnotherAddressAndName(t *testing.T) {
	m := newMember(t, "")
	m.config.Listen = "127.0.0.1:0"
	must(m.start().CreateVolume(t.Context(), "v", protocol.Settings{}))(t) // it leads at once
	want := files{"f": noise(1, 1<<20)}
	v := m.write("v", want)
	m.stop()

	m.config.ID, m.config.Listen = "a", freeAddress(t)
	m.start().wantFiles(v, want)
	group{m}.wantIdentical()
}

func TestStartRefusesBadSettings(t *testing.T) {
	running := newMember(t, "a").start()
	three := map[string]string{"a": "h:1", "b": "h:2", "c": "h:3"}
	for text, change := range map[string]func(*Config){
		"another process is using it": func(c *Config) { c.DataDir = running.config.DataDir },
		"address already in use":      func(c *Config) { c.Listen = running.config.Listen },
		"or --insecure":               func(c *Config) { c.Insecure = false },
		"give --id":                   func(c *Config) { c.ID, c.Peers = "", three },
		"must list this member":       func(c *Config) { c.ID, c.Peers = "z", three },
		"1, 3 or 5 members, not 2":    func(c *Config) { c.Peers = map[string]string{"a": "h:1", "b": "h:2"} },
		"the same address":            func(c *Config) { c.Peers = map[string]string{"a": "h:1", "b": "h:2", "c": "h:2"} },
		"write it as HOST:PORT":       func(c *Config) { c.Peers = map[string]string{"a": "h"} },
		"cannot name a member":        func(c *Config) { c.ID = "a=b" },
		"must not be negative":        func(c *Config) { c.UploadGrace = -time.Hour },
	} {
		config := newMember(t, "a").config
		change(&config)
		_, err := Start(config)
		wantError(t, err, nil, text)
	}
}

func TestStartRefusesChunksWithoutTheirStore(t *testing.T) {
	m := newMember(t, "a").start()
	m.stop()
	check(t, os.RemoveAll(filepath.Join(m.config.DataDir, "store")))
	_, err := Start(m.config)
	wantError(t, err, nil, "has lost its store")
}

func TestUnknownVolumeNamesTheOthers(t *testing.T) {
	m := newMember(t, "a").start()
	m.create("telemetry", protocol.Settings{})
	m.create("models", protocol.Settings{})
	text := `volume "modls" is not on ` + m.config.Listen + "; it has: models, telemetry"
	_, err := m.Volume(t.Context(), "modls")
	wantError(t, err, protocol.ErrNoVolume, text)
	_, err = m.UpdateVolume(t.Context(), "modls", protocol.Settings{})
	wantError(t, err, protocol.ErrNoVolume, text)
	_, err = m.CloneVolume(t.Context(), "modls", "copy", false)
	wantError(t, err, protocol.ErrNoVolume, text)
	wantError(t, m.DeleteVolume(t.Context(), "modls"), protocol.ErrNoVolume, text)
}

func TestHashRevealsNothingOfAnotherVolume(t *testing.T) {
	m := newMember(t, "a").start()
	secret, other := m.create("secret", protocol.Settings{}), m.create("other", protocol.Settings{})
	refs := []content.Ref{must(save(t.Context(), m.Chunks(secret.ID), "password"))(t)}
	if must(m.Chunks(other.ID).Has(t.Context(), refs))(t)[0] || !must(m.Chunks(secret.ID).Has(t.Context(), refs))(t)[0] {
		t.Error("only the volume that was sent the chunk may have it")
	}
	_, err := m.Chunks(other.ID).Get(t.Context(), refs)
	wantError(t, err, content.ErrMissing, "")
}
