//! An S3 server of a test's own: SeaweedFS, with all its parts in one process.

use std::{
    fs::{self, File},
    net::{SocketAddr, TcpListener, TcpStream},
    process::{Child, Command, Stdio},
    time::{Duration, Instant},
};

use farwalk_fsstore::BlobsUrl;
use object_store::ObjectStoreExt;
use serde_json::json;
use tempfile::TempDir;

const PORTS: [&str; 8] = [
    "s3.port",
    "s3.port.grpc",
    "master.port",
    "master.port.grpc",
    "volume.port",
    "volume.port.grpc",
    "filer.port",
    "filer.port.grpc",
];

/// SeaweedFS on loopback, with its data in a temporary folder. It is killed when it is dropped.
pub struct S3Server {
    address: SocketAddr,
    child: Child,
    folder: TempDir,
}

impl S3Server {
    /// The one bucket.
    pub const BUCKET: &str = "files";
    /// The access key that may do anything.
    pub const KEY: &str = "farwalk";
    /// Its secret.
    pub const SECRET: &str = "bucket-secret";

    /// Starts the server, and waits until it has stored an object.
    pub async fn start() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let credentials = json!([{ "accessKey": Self::KEY, "secretKey": Self::SECRET }]);
        let identity =
            json!({ "name": "farwalk", "credentials": credentials, "actions": ["Admin", "Read", "Write", "List"] });
        fs::write(folder.path().join("s3.json"), json!({ "identities": [identity] }).to_string()).unwrap();
        // All are bound before any is let go, so that they differ.
        let addresses = PORTS.map(|_| TcpListener::bind("127.0.0.1:0").unwrap()).map(|port| port.local_addr().unwrap());

        let (mut command, log) = (Command::new("weed"), File::create(folder.path().join("log")).unwrap());
        // Without these three it binds to and dials the machine's outside address, and reports home.
        command.args(["-logtostderr", "server", "-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-master.telemetry=false"]);
        command.args(["-s3", "-s3.ip.bind=127.0.0.1", "-s3.config=s3.json", "-s3.autoCreateBucket"]);
        command.args([
            "-s3.port.iceberg=0",
            "-s3.port.lance=0",
            "-s3.localSocket=s3.sock",
            "-filer.localSocket=filer.sock",
        ]);
        command.args(["-dir=.", "-master.peers=none", "-volume.max=100", "-master.volumeSizeLimitMB=1024"]);
        command.arg("-volume.minFreeSpace=10MiB");
        command.args(PORTS.iter().zip(addresses).map(|(name, address)| format!("-{name}={}", address.port())));
        command.current_dir(folder.path()).stdin(Stdio::null()).stdout(log.try_clone().unwrap()).stderr(log);
        let child = command.spawn().expect("SeaweedFS is not installed; run .ci/install");
        let (mut server, started) = (Self { address: addresses[0], child, folder }, Instant::now());

        let bucket = server.url("").parse::<BlobsUrl>().unwrap().open().await.unwrap();
        while TcpStream::connect(server.address).is_err()
            || bucket.put(&"ready".into(), vec![0; 4096].into()).await.is_err()
        {
            let is_starting =
                server.child.try_wait().unwrap().is_none() && started.elapsed() < Duration::from_secs(120);
            assert!(is_starting, "no S3: {}", fs::read_to_string(server.folder.path().join("log")).unwrap());
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        server
    }

    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The URL of a prefix in the bucket, with the endpoint and the keys.
    pub fn url(&self, prefix: &str) -> String {
        Self::url_at(self.address, prefix)
    }

    /// As [`url`](Self::url), through a relay.
    pub fn url_at(address: SocketAddr, prefix: &str) -> String {
        format!(
            "s3://{}:{}@{}/{prefix}?endpoint=http://{address}&region=us-east-1",
            Self::KEY,
            Self::SECRET,
            Self::BUCKET
        )
    }
}

impl Drop for S3Server {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
