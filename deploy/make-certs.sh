#!/bin/sh
# Make a private CA, and a certificate each for the scheduler, the workers and the client.
# Usage: deploy/make-certs.sh [FOLDER]    (default: deploy/certs; DAYS=365 sets their life)
set -eu

folder=${1:-$(dirname "$0")/certs}
days=${DAYS:-365}

fail() {
    echo "make-certs.sh: $*" >&2
    exit 1
}

command -v openssl >/dev/null || fail "openssl is not installed"
case $days in '' | 0* | *[!0-9]*) fail "DAYS must be a positive whole number, not $days" ;; esac
if [ -e "$folder" ] && [ -n "$(ls -A "$folder")" ]; then
    fail "$folder is not empty; remove it to make new certificates, or name another folder"
fi

# Only its owner can enter the folder. It appears complete or not at all.
umask 077
mkdir -p "$(dirname "$folder")"
draft=$(mktemp -d "${folder%/}.XXXXXX")
trap 'rm -rf "$draft"' EXIT
(
    cd "$draft"
    echo '*' >.gitignore
    cat >settings <<'SETTINGS'
[req]
distinguished_name = name
[name]
[ca]
basicConstraints = critical, CA:TRUE, pathlen:0
keyUsage = critical, keyCertSign
subjectKeyIdentifier = hash
[member]
basicConstraints = critical, CA:FALSE
keyUsage = critical, digitalSignature
extendedKeyUsage = serverAuth, clientAuth
authorityKeyIdentifier = keyid
SETTINGS
    for name in ca scheduler worker client; do
        openssl ecparam -name prime256v1 -genkey -noout -out "$name.key"
    done
    openssl req -config settings -x509 -new -sha256 -key ca.key -subj "/CN=daskrecon CA" \
        -extensions ca -days "$days" -out ca.pem
    for name in scheduler worker client; do
        openssl req -config settings -new -key "$name.key" -subj "/CN=$name" -out request
        openssl x509 -req -sha256 -in request -CA ca.pem -CAkey ca.key \
            -set_serial "0x$(openssl rand -hex 16)" -extfile settings -extensions member \
            -days "$days" -out "$name.pem" 2>log || fail "$(cat log)"
    done
    rm settings request log
    # Containers get these files one by one, and run as another user. None gets the CA's key.
    chmod 644 ./*.pem scheduler.key worker.key client.key
)
[ ! -d "$folder" ] || rmdir "$folder"
mv "$draft" "${folder%/}"
echo "wrote certificates for $days days to $folder"
