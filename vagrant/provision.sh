#!/usr/bin/env bash
# Makes a Debian machine ready to run labs, from the checkout that holds this script. With a
# topology and a router, it also brings up that router and its hosts, as the lab "vm".
# Usage: provision.sh [TOPOLOGY ROUTER]     with the routers' shared key in FANCAST_KEY
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
"$root/scripts/setup"
ln -sf "$root"/.venv/bin/{fancast,fancastd,fanlab} /usr/local/bin/
[ $# -gt 0 ] || exit 0

install -Dm600 /dev/stdin /etc/fancast/lab.key <<<"${FANCAST_KEY:?}"
fanlab down vm 2>/dev/null
fanlab up "$1" --name vm --only "$2" --key-file /etc/fancast/lab.key
