//! A store that several servers can share.

use crate::{PostgresServer, S3Server, ServerProcess};

/// PostgreSQL with one empty database, and S3.
pub struct SharedStore {
    /// It holds the metadata.
    pub postgres: PostgresServer,
    /// It holds the blobs.
    pub s3: S3Server,
}

impl SharedStore {
    /// The name of the database, and the prefix in the bucket.
    pub const NAME: &str = "store";

    /// Starts both, side by side.
    pub async fn start() -> Self {
        let (postgres, s3) = tokio::join!(tokio::task::spawn_blocking(PostgresServer::start), S3Server::start());
        let postgres = postgres.unwrap();
        postgres.create_database(Self::NAME);
        Self { postgres, s3 }
    }

    /// The value for `--meta`.
    pub fn meta(&self) -> String {
        self.postgres.url(Self::NAME)
    }

    /// The value for `--blobs`.
    pub fn blobs(&self) -> String {
        self.s3.url(Self::NAME)
    }

    /// The options that name the store to `serve`, `fsck` and `restore`.
    pub fn arguments(&self) -> [String; 4] {
        ["--meta".into(), self.meta(), "--blobs".into(), self.blobs()]
    }

    /// The lines that name it at the top of a configuration file.
    pub fn toml(&self) -> String {
        format!("meta = {:?}\nblobs = {:?}\n", self.meta(), self.blobs())
    }

    /// A server of the default export.
    pub fn serve(&self) -> ServerProcess {
        ServerProcess::in_folder(tempfile::tempdir().unwrap(), self.arguments())
    }

    /// Runs a statement in the store's database.
    pub fn sql(&self, statement: &str) -> String {
        self.postgres.sql(Self::NAME, statement)
    }
}
