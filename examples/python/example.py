"""Writes a file on a farwalk server, looks it up and reads it back, over TLS.

    pip install grpcio grpcio-tools
    python -m grpc_tools.protoc -I proto --python_out=examples/python proto/farwalk/v1/*.proto \
        --grpc_python_out=examples/python
    python examples/python/example.py files.example.org:7049 farwalk-tls/clients/laptop
"""

import sys
from pathlib import Path

import grpc
from farwalk.v1 import files_pb2, lookup_pb2, service_pb2_grpc, types_pb2


def connect(address: str, folder: Path) -> grpc.Channel:
    """Connects with the files that `farwalk cert` put in `folder`."""
    credentials = grpc.ssl_channel_credentials(
        root_certificates=(folder / "ca.pem").read_bytes(),
        private_key=(folder / "client.key").read_bytes(),
        certificate_chain=(folder / "client.pem").read_bytes(),
    )
    # A full read is a little more than gRPC's default limit of 4 MiB.
    return grpc.secure_channel(address, credentials, [("grpc.max_receive_message_length", 40 << 20)])


def main(address: str, folder: Path) -> None:
    with connect(address, folder) as channel:
        server = service_pb2_grpc.FarwalkServiceStub(channel)

        # Paths are bytes. A write is durable when it returns.
        by_path = types_pb2.Target(path=b"/hello.txt")
        server.Write(files_pb2.WriteRequest(target=by_path, data=b"from Python", create_mode=0o644, truncate=True))

        node = server.Lookup(lookup_pb2.LookupRequest(path=b"/hello.txt")).resolution.node
        print(f"found {node.size} bytes with mode {node.mode:o}")

        by_handle = types_pb2.Target(handle=node.handle)
        print("read", server.Read(files_pb2.ReadRequest(target=by_handle)).data.decode())

        try:
            server.Lookup(lookup_pb2.LookupRequest(path=b"/absent/file"))
        except grpc.RpcError as error:
            print(error.code().name, error.details())


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(sys.argv[1], Path(sys.argv[2]))
