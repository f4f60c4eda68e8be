//! Three servers of three exports, each with a link of its own to the database.

use std::fs;

use farwalk_client::{Builder, Status};
use farwalk_integration::{PostgresServer, Relay, S3Server, ServerProcess, SharedStore, eventually, farwalk};

pub(super) const EXPORTS: [&str; 3] = ["a", "b", "c"];

pub(super) struct Fleet {
    pub(super) servers: Vec<ServerProcess>,
    pub(super) database_links: Vec<Relay>,
    pub(super) s3_link: Relay,
    pub(super) store: SharedStore,
}

impl Fleet {
    /// Returns once each server owns one export.
    pub(super) async fn start() -> Self {
        let store = SharedStore::start().await;
        let s3_link = Relay::to(store.s3.address());
        let mut fleet = Self { servers: Vec::new(), database_links: Vec::new(), s3_link, store };
        (0..3).for_each(|_| fleet.add_server());
        fleet.until_even().await;
        fleet
    }

    fn add_server(&mut self) {
        let (folder, link) = (tempfile::tempdir().unwrap(), Relay::to(self.store.postgres.address()));
        let meta = PostgresServer::url_at(link.address(), SharedStore::NAME);
        let blobs = S3Server::url_at(self.s3_link.address(), SharedStore::NAME);
        let exports = EXPORTS.map(|name| format!("export.{name}.mounts = [{{ at = '/', volume = '{name}' }}]\n"));
        fs::write(
            folder.path().join("farwalk.toml"),
            format!("meta = '{meta}'\nblobs = '{blobs}'\n{}", exports.concat()),
        )
        .unwrap();
        if let Some(first) = self.servers.first() {
            fs::create_dir(folder.path().join("farwalk")).unwrap();
            fs::copy(first.token_file(), folder.path().join("farwalk/token")).unwrap();
        }
        self.servers.push(ServerProcess::in_folder(folder, ["--config", "farwalk.toml"]));
        self.database_links.push(link);
    }

    /// Every server's address, for `--server`.
    pub(super) fn addresses(&self) -> String {
        self.servers.iter().map(|server| server.address().to_string()).collect::<Vec<_>>().join(",")
    }

    /// The settings of a client that knows every server, and outwaits any fault.
    pub(super) fn builder(&self, export: &str) -> Builder {
        let builder = self.servers[0].bare_builder().server(self.addresses()).export(export);
        builder.timeout(std::time::Duration::from_secs(120))
    }

    async fn status(&self) -> Option<Status> {
        self.builder(EXPORTS[0]).connect_lazily().unwrap().status().await.ok()
    }

    pub(super) async fn until_even(&self) {
        let is_even = |status: Status| {
            status.servers.len() == 3
                && status.servers.iter().all(|server| server.exports.len() == 1 && !server.is_overdue)
        };
        eventually("each server has one export", async || self.status().await.is_some_and(is_even)).await;
    }

    /// The index of the server that the database names as the export's owner.
    pub(super) fn owner(&self, export: &str) -> Option<usize> {
        let address = self.store.sql(&format!(
            "SELECT address FROM farwalk_members AS m JOIN farwalk_maps ON owner = m.id WHERE name = 'export/{export}'"
        ));
        self.servers.iter().position(|server| server.address().to_string() == address)
    }

    pub(super) fn assert_sound(&self) {
        let checked = farwalk(self.servers[0].folder()).arg("fsck").args(self.store.arguments()).output().unwrap();
        let report = String::from_utf8_lossy(&checked.stdout);
        assert!(checked.status.success() && report.matches("sound").count() == 3, "{report} {checked:?}");
    }
}

impl Drop for Fleet {
    fn drop(&mut self) {
        for server in self.servers.iter().filter(|_| std::thread::panicking()) {
            eprintln!("--- {}\n{}", server.address(), server.log());
        }
    }
}
