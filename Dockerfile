# The image that `make image` builds without Docker: one static binary.
FROM --platform=$BUILDPLATFORM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG TARGETARCH
RUN CGO_ENABLED=0 GOARCH=$TARGETARCH go build -trimpath -o /coda ./cmd/coda

FROM scratch
COPY --from=build /coda /usr/local/bin/coda
ENV PATH=/usr/local/bin:/bin
ENTRYPOINT ["coda"]
