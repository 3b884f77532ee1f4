#!/bin/sh
# Makes an image of the layer folders given, from the bottom up, and pushes it to the registry's
# storage twice: as plain eStargz, and as optimized by ctr-remote for the command in $ENTRYPOINT.
#
# It runs in an empty folder and in namespaces of its own, which end its daemons with it.
set -eu
ip link set lo up
mount -t tmpfs tmpfs /run

mkdir -p layout/blobs/sha256
# blob TYPE: stores its input, and prints the descriptor.
blob() {
    cat >blob
    sum=$(sha256sum blob | cut -c1-64)
    printf '{"mediaType":"application/vnd.oci.image.%s","digest":"sha256:%s","size":%s}' \
        "$1" "$sum" "$(stat -c %s blob)"
    mv blob "layout/blobs/sha256/$sum"
}
layers=
digests=
for folder; do
    layer=$(tar -C "$folder" --sort=name -cf - . | blob layer.v1.tar)
    layers=$layers,$layer
    digests=$digests,$(echo "$layer" | grep -o '"sha256:[0-9a-f]*"')
done
config=$(blob config.v1+json <<END
{"architecture":"$(dpkg --print-architecture)","os":"linux",
 "config":{"Entrypoint":$ENTRYPOINT,"Env":["PATH=/usr/bin","HOME=/tmp","LANG=C.UTF-8"]},
 "rootfs":{"type":"layers","diff_ids":[${digests#,}]}}
END
)
manifest=$(echo "{\"schemaVersion\":2,\"config\":$config,\"layers\":[${layers#,}]}" | blob manifest.v1+json)
echo "{\"schemaVersion\":2,\"manifests\":[$manifest]}" >layout/index.json
echo '{"imageLayoutVersion":"1.0.0"}' >layout/oci-layout

# containerd asks for a cgroup at the top. A relative name puts it below our own.
mkdir bin
cat >bin/runc <<END
#!/bin/sh
[ ! -f config.json ] || sed -i 's|"cgroupsPath":"/default/|"cgroupsPath":"|' config.json
exec $(command -v runc) "\$@"
END
chmod +x bin/runc
cat >containerd.toml <<END
version = 2
disabled_plugins = ["io.containerd.grpc.v1.cri", "io.containerd.internal.v1.opt"]
END
PATH=$PWD/bin:$PATH containerd --config containerd.toml --root "$PWD/containerd" --log-level error &
REGISTRY_HTTP_ADDR=127.0.0.1:5000 docker-registry serve "$REGISTRY_CONFIG" &
timeout 60 sh -c 'until [ -S /run/containerd/containerd.sock ]; do sleep 0.1; done'

tar -C layout -cf - . | ctr-remote images import --no-unpack --index-name source -
# push TAG OPTION...
push() {
    image=127.0.0.1:5000/app:$1
    shift
    ctr-remote images optimize --oci --estargz-compression-level 6 "$@" source "$image"
    ctr-remote images push --plain-http "$image"
}
push optimized --period 120 --dns-nameservers 127.0.0.1
push plain --no-optimize
