//! `farwalk status`.

use farwalk_client::{Client, Escaped};

use crate::{console::Console, failure::Outcome};

/// Show the servers that share a store, and the exports that each owns
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  farwalk --server files1,files2 status")]
pub(crate) struct Status {}

struct Row<'a> {
    /// The address and the version, except in the row of the exports that have no owner.
    server: Option<(&'a str, &'a str)>,
    state: &'a str,
    exports: &'a [String],
}

impl Status {
    pub(crate) async fn run(self, client: &Client, console: &mut Console) -> Outcome {
        let status = client.status().await?;
        let servers = status.servers.iter().map(|server| Row {
            server: Some((server.address.as_str(), server.version.as_str())),
            state: if server.is_overdue { "overdue" } else { "up" },
            exports: &server.exports,
        });
        let unowned = Row { server: None, state: "unowned", exports: &status.unowned };
        let mut rows = servers.chain(Some(unowned).filter(|row| !row.exports.is_empty()));
        if console.json {
            return rows.try_for_each(|row| row.record(console));
        }

        let titles = ["SERVER", "STATE", "VERSION", "EXPORTS"].map(String::from);
        let table: Vec<_> = [titles].into_iter().chain(rows.map(|row| row.cells())).collect();
        for [padded @ .., exports] in &table {
            for (column, cell) in padded.iter().enumerate() {
                let width = table.iter().map(|cells| cells[column].len()).max().unwrap_or(0);
                console.text(format_args!("{cell:width$}  "));
            }
            console.text(exports).end_line()?;
        }
        Ok(())
    }
}

impl Row<'_> {
    fn record(&self, console: &mut Console) -> Outcome {
        console.record(|record| {
            if let Some((address, version)) = self.server {
                record.text("server", address).text("version", version);
            }
            record.text("state", self.state).texts("exports", self.exports);
        })
    }

    fn cells(&self) -> [String; 4] {
        let (address, version) = self.server.unwrap_or_default();
        let cell = |text: &str| if text.is_empty() { "-".into() } else { Escaped(text.as_bytes()).to_string() };
        [address, self.state, version, &self.exports.join(",")].map(cell)
    }
}
