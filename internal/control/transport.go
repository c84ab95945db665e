package control

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"net/url"
	"os"
	"path/filepath"

	"github.com/fxamacker/cbor/v2"
)

const (
	socketName = "control.sock"
	maxRequest = 8 << 20
)

// Names are bytes, so strings need not be UTF-8. The options are constants.
var (
	encoding, _ = cbor.EncOptions{Time: cbor.TimeRFC3339Nano}.EncMode()
	decoding, _ = cbor.DecOptions{UTF8: cbor.UTF8DecodeInvalid, MaxArrayElements: 1 << 30}.DecMode()
)

// atSocket hands use an address of the socket in dir. It is short however long
// dir is: socket addresses have room for 108 bytes.
func atSocket(dir string, use func(address string) error) error {
	handle, err := os.Open(dir)
	if err != nil {
		return err
	}
	defer handle.Close()
	return use(fmt.Sprintf("/proc/self/fd/%d/%s", handle.Fd(), socketName))
}

// Listen makes the socket in a cache directory that the caller holds.
func Listen(cacheDir string) (listener *net.UnixListener, err error) {
	path := filepath.Join(cacheDir, socketName)
	if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	err = atSocket(cacheDir, func(address string) error {
		if listener, err = net.ListenUnix("unix", &net.UnixAddr{Name: address}); err != nil {
			return err
		}
		listener.SetUnlinkOnClose(false) // the address will mean something else by then
		return os.Chmod(path, 0o600)
	})
	return listener, err
}

// Client calls the Venus of one volume.
type Client struct {
	Location
	http http.Client
}

// Dial finds the Venus behind a path in a mount.
func Dial(path string) (*Client, error) {
	location, err := Locate(path)
	if err != nil {
		return nil, err
	}
	return At(location), nil
}

// At returns a client of the Venus that has a cache, whether or not the volume is mounted.
func At(location Location) *Client {
	dial := func(ctx context.Context, _, _ string) (conn net.Conn, err error) {
		err = atSocket(location.CacheDir, func(address string) error {
			conn, err = new(net.Dialer).DialContext(ctx, "unix", address)
			return err
		})
		if err != nil {
			return nil, fmt.Errorf("cannot reach Venus through its cache %q; run this where it runs, as its user: %w", location.CacheDir, err)
		}
		return conn, nil
	}
	return &Client{Location: location, http: http.Client{Transport: &http.Transport{DialContext: dial, DisableKeepAlives: true}}}
}

// post sends a request and hands read the body of a successful answer.
func (c *Client) post(ctx context.Context, name string, body []byte, read func(io.Reader) error) error {
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, "http://venus/v1/"+url.PathEscape(c.Volume)+"/"+name, bytes.NewReader(body))
	if err != nil {
		return err
	}
	answer, err := c.http.Do(request)
	if failure, ok := errors.AsType[*url.Error](err); ok {
		return failure.Err
	} else if err != nil {
		return err
	}
	defer answer.Body.Close()
	if answer.StatusCode != http.StatusOK {
		text, _ := io.ReadAll(answer.Body)
		return errors.New(string(bytes.TrimSpace(text)))
	}
	if err := read(answer.Body); err != nil {
		return err
	}
	if text, _ := url.PathUnescape(answer.Trailer.Get(errorTrailer)); text != "" {
		return errors.New(text)
	}
	return nil
}

func pattern(name string) string { return "POST /v1/{volume}/" + name }

// Call is a call that takes a Request and gives an Answer.
type Call[Request, Answer any] string

// Do makes the call.
func (call Call[Request, Answer]) Do(ctx context.Context, c *Client, request Request) (answer Answer, err error) {
	body, err := encoding.Marshal(request)
	if err != nil {
		return answer, err
	}
	err = c.post(ctx, string(call), body, func(r io.Reader) error { return decoding.NewDecoder(r).Decode(&answer) })
	return answer, err
}

// Handle has mux answer the call.
func (call Call[Request, Answer]) Handle(mux *http.ServeMux, handle func(ctx context.Context, volume string, request Request) (Answer, error)) {
	mux.HandleFunc(pattern(string(call)), func(w http.ResponseWriter, r *http.Request) {
		var (
			request Request
			answer  Answer
		)
		// Reading to the end also lets the server notice a caller that gives up.
		body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxRequest))
		if err == nil {
			err = decoding.Unmarshal(body, &request)
		}
		if err == nil {
			answer, err = handle(r.Context(), r.PathValue("volume"), request)
		}
		if err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
			return
		}
		_ = encoding.NewEncoder(w).Encode(answer) // fails only if the caller has gone
	})
}

// Stream is a call that takes nothing and gives bytes.
type Stream string

// errorTrailer carries a failure that comes after the answer has begun.
const errorTrailer = "Coda-Error"

// Copy makes the call and writes the answer to w.
func (s Stream) Copy(ctx context.Context, c *Client, w io.Writer) error {
	return c.post(ctx, string(s), nil, func(r io.Reader) error {
		_, err := io.Copy(w, r)
		return err
	})
}

// Handle has mux answer the call.
func (s Stream) Handle(mux *http.ServeMux, handle func(volume string, w io.Writer) error) {
	mux.HandleFunc(pattern(string(s)), func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Trailer", errorTrailer)
		if err := handle(r.PathValue("volume"), w); err != nil {
			w.Header().Set(errorTrailer, url.PathEscape(err.Error()))
		}
	})
}
