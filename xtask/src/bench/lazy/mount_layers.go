// Mounts the layers of an eStargz image with stargz-snapshotter's file system, at its default
// settings, and serves them until it is killed. Debian packages that library but not its daemon.
//
// Usage: mount_layers HOST TAG CACHE POINT..., with a point for each layer from the bottom up.
package main

import (
	"context"
	"encoding/json"
	"fmt"
	"log"
	"net/http"
	"os"
	"strings"
	"time"

	"github.com/containerd/containerd/reference"
	"github.com/containerd/containerd/remotes/docker"
	stargz "github.com/containerd/stargz-snapshotter/fs"
	"github.com/containerd/stargz-snapshotter/fs/config"
	"github.com/containerd/stargz-snapshotter/fs/source"
	"github.com/hashicorp/go-retryablehttp"
	oci "github.com/opencontainers/image-spec/specs-go/v1"
)

const label string = "containerd.io/snapshot/remote/stargz."

func main() {
	host, tag, cache, points := os.Args[1], os.Args[2], os.Args[3], os.Args[4:]
	var image oci.Index
	var manifest oci.Manifest
	fetch(host, tag, &image)
	fetch(host, image.Manifests[0].Digest.String(), &manifest)
	layers := manifest.Layers
	if len(layers) != len(points) {
		log.Fatalf("the image has %d layers, not %d", len(layers), len(points))
	}
	var digests []string
	for _, layer := range layers {
		digests = append(digests, layer.Digest.String())
	}
	sources := source.FromDefaultLabels(hosts)
	filesystem, err := stargz.NewFilesystem(cache, config.Config{}, stargz.WithGetSources(sources))
	check(err)

	// The first mount resolves and prefetches all the layers that its labels name.
	for index, layer := range layers {
		layer.Annotations[label+"reference"] = host + "/app:" + tag
		layer.Annotations[label+"digest"] = digests[index]
		layer.Annotations[label+"layers"] = strings.Join(digests[index:], ",")
		check(filesystem.Mount(context.Background(), points[index], layer.Annotations))
	}
	// As in the snapshotter, a container starts once the prefetch is complete.
	for index, layer := range layers {
		check(filesystem.Check(context.Background(), points[index], layer.Annotations))
	}
	fmt.Println("mounted")
	time.Sleep(time.Hour)
}

// The image's own registry, through the kind of client that the daemon uses.
func hosts(image reference.Spec) ([]docker.RegistryHost, error) {
	client := retryablehttp.NewClient()
	client.Logger = nil
	return docker.ConfigureDefaultRegistries(
		docker.WithClient(client.StandardClient()),
		docker.WithPlainHTTP(docker.MatchLocalhost),
	)(image.Hostname())
}

// Decodes the index or manifest called name into document.
func fetch(host string, name string, document any) {
	request, err := http.NewRequest("GET", "http://"+host+"/v2/app/manifests/"+name, nil)
	check(err)
	request.Header["Accept"] = []string{oci.MediaTypeImageIndex, oci.MediaTypeImageManifest}
	response, err := http.DefaultClient.Do(request)
	check(err)
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		log.Fatalf("cannot fetch the manifest %s: %s", name, response.Status)
	}
	check(json.NewDecoder(response.Body).Decode(document))
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
