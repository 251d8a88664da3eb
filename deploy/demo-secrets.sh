#!/usr/bin/env bash
# Print the Secrets of k8s/overlays/demo, for `kubectl apply -f -`. Their keys are kept in FOLDER.
# Usage: demo-secrets.sh FOLDER
set -euo pipefail

folder=${1:?Usage: demo-secrets.sh FOLDER}
stochcal certs init "$folder" --centre north --centre south >&2

secret() {
    printf -- '---\napiVersion: v1\nkind: Secret\ntype: kubernetes.io/tls\n'
    printf 'metadata: {namespace: %s, name: %s}\ndata:\n' "$1" "$2"
    for file in ca.crt tls.crt tls.key; do
        printf '  %s: %s\n' "$file" "$(base64 <"$folder/$3/$file" | tr -d '\n')"
    done
}

secret stochcal-hub aggregator-tls aggregator
for centre in north south; do
    for role in agent fusion client; do
        secret "stochcal-$centre" "$role-tls" "$centre-$role"
    done
done
