# Sourced by the scripts that need a server. Gives them $scratch, and cleans up when they exit.

scratch=$(mktemp -d)
server=
trap 'stop_server; rm -rf "$scratch"' EXIT

# start_server BINARY ARGUMENT...: serves on a free port of loopback, and sets $address.
start_server() {
    "$1" serve --listen 127.0.0.1:0 --data "$scratch/data" "${@:2}" 2> "$scratch/log" &
    server=$!
    for _ in $(seq 600); do
        sleep 0.1
        address=$(sed -n 's/^farwalk: listening on //p' "$scratch/log")
        [[ -z $address ]] || return 0
        kill -0 "$server" || break
    done
    cat "$scratch/log" >&2
    return 1
}

stop_server() {
    [[ -z $server ]] || { kill "$server" && wait "$server"; } || true
    server=
}
