# docs/reference/deployment.md explains it.
#
#   sh deploy/make-secrets.sh cluster
#   kubectl apply -k deploy/cluster
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: rigwatch

resources:
  - kubernetes/namespace.yaml
  - kubernetes/nats.yaml
  - kubernetes/workers.yaml

# Both are the image of deploy/Dockerfile, in your registry. With a tag each, an upgrade of the
# workers leaves the nodes running.
images:
  - {name: worker, newName: registry.example/rigwatch, newTag: "1"}
  - {name: nats-node, newName: registry.example/rigwatch, newTag: "1"}

# Each name gets a hash of its content, so a change restarts the pods that use it, one at a time.
configMapGenerator:
  - name: nats
    files: [nats/nats.conf, nats/users.conf, nats/start.sh]
  - name: worker
    files: [rigwatch/rigwatch.toml]

secretGenerator:
  - name: nats
    files: [secrets/nats_route, secrets/nats_worker, secrets/nats_gateway, secrets/nats_viewer]
  - name: worker
    files: [secrets/nats_worker, secrets/http_token]
