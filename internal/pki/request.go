package pki

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"fmt"
)

const (
	requestType     = "CERTIFICATE REQUEST"
	maxRequestBytes = 16 << 10
)

// NewRequest makes a key, and a PEM request for a certificate with the common name name.
func NewRequest(name string) (key Key, request []byte, err error) {
	private, key, err := newKey()
	if err != nil {
		return nil, nil, err
	}
	der, err := x509.CreateCertificateRequest(rand.Reader, &x509.CertificateRequest{Subject: pkix.Name{CommonName: name}}, private)
	return key, pem.EncodeToMemory(&pem.Block{Type: requestType, Bytes: der}), err
}

// CheckRequest says why no CA would sign a request.
func CheckRequest(request []byte) error {
	_, err := parseRequest(request)
	return err
}

func parseRequest(text []byte) (*x509.CertificateRequest, error) {
	if len(text) > maxRequestBytes {
		return nil, fmt.Errorf("a certificate request has at most %d bytes", maxRequestBytes)
	}
	block, _ := pem.Decode(text)
	if block == nil || block.Type != requestType {
		return nil, errors.New("that is not a PEM certificate request")
	}
	request, err := x509.ParseCertificateRequest(block.Bytes)
	if err == nil && !isStrong(request.PublicKey) {
		err = errors.New("its key must be ECDSA or Ed25519 of 256 bits or more, or RSA of 2048 to 8192")
	}
	if err == nil {
		err = request.CheckSignature()
	}
	if err != nil {
		return nil, fmt.Errorf("the certificate request is unsound: %w", err)
	}
	return request, nil
}

func isStrong(key crypto.PublicKey) bool {
	switch key := key.(type) {
	case *ecdsa.PublicKey:
		return key.Params().BitSize >= 256
	case *rsa.PublicKey:
		return key.N.BitLen() >= 2048 && key.N.BitLen() <= 8192
	case ed25519.PublicKey:
		return true
	}
	return false
}
