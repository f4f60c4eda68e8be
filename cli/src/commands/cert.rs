//! `farwalk cert`.

use std::{
    io::{self, Write},
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

use farwalk_client::Escaped;
use farwalk_server::Authority;
use serde_json::json;

use crate::{failure::Outcome, globals::Globals};

const EXAMPLES: &str = "\
Examples:
  farwalk cert init files.example.org --client laptop          On the server, once
  farwalk serve --config farwalk-tls/farwalk.toml
  scp -r farwalk-tls/clients/laptop/. laptop:.config/farwalk   The laptop can now run `farwalk ls /`

  farwalk cert client build                                    Another client, or a renewal
  farwalk cert server files.example.org 192.0.2.7              Renew the server's, with other names";

/// Make the certificates that let other machines connect
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Cert {
    #[command(subcommand)]
    action: Action,

    /// The CA's folder
    #[arg(long, global = true, env = "FARWALK_CERT_DIR", value_name = "DIR", default_value = "farwalk-tls")]
    dir: PathBuf,

    /// How long the new certificates are valid
    #[arg(long, global = true, default_value_t = 730, value_parser = clap::value_parser!(u32).range(1..=7300))]
    days: u32,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Make a CA, the server's certificate and a configuration for the server
    #[command(after_help = EXAMPLES)]
    Init {
        /// The names and addresses that clients know the server by
        #[arg(required = true, value_name = "HOST", value_parser = host)]
        hosts: Vec<String>,
        /// Also certify this client, and allow it in; may be repeated
        #[arg(long = "client", value_name = "NAME", value_parser = client)]
        clients: Vec<String>,
    },
    /// Replace the server's certificate
    #[command(after_help = EXAMPLES)]
    Server {
        /// The names and addresses that clients know the server by
        #[arg(required = true, value_name = "HOST", value_parser = host)]
        hosts: Vec<String>,
    },
    /// Make or renew a client's certificate
    #[command(after_help = EXAMPLES)]
    Client {
        /// The name that the server's `allow` rules know it by
        #[arg(value_parser = client)]
        name: String,
    },
}

fn host(text: &str) -> Result<String, farwalk_server::Error> {
    Authority::check_host(text).map(|()| text.into())
}

fn client(text: &str) -> Result<String, farwalk_server::Error> {
    Authority::check_client(text).map(|()| text.into())
}

impl Cert {
    pub(crate) fn run(self, globals: &Globals) -> Outcome {
        let tell = |made: &str, path: &Path, words: String| {
            let line =
                if globals.json { json!({ "made": made, "path": path.to_string_lossy() }).to_string() } else { words };
            // The files are made whether or not anyone reads of them.
            let _ = writeln!(io::stdout(), "{line}");
        };
        let hand_over = |name: &str, folder: &Path| {
            let folder = word(&folder.join("."));
            format!(
                "Give {name} its certificate, and it can run `farwalk ls /`:\n  scp -r {folder} {name}:.config/farwalk"
            )
        };
        match &self.action {
            Action::Init { hosts, clients } => {
                let authority = Authority::create(&self.dir)?.valid_days(self.days);
                let (server, config) = (authority.certify_server(hosts)?, authority.configure_server(clients)?);
                let key = word(&self.dir.join("ca.key"));
                tell("ca", &self.dir.join("ca.pem"), format!("Made a CA. Whoever has {key} can pose as anyone."));
                tell("server", &server, format!("Certified the server as {}.", hosts.join(", ")));
                let start = format!("farwalk serve --config {}", word(&config));
                tell(
                    "config",
                    &config,
                    format!("Start it; its configuration says who each client acts as:\n  {start}"),
                );
                for name in clients {
                    let folder = authority.certify_client(name)?;
                    tell("client", &folder, hand_over(name, &folder));
                }
            }
            Action::Server { hosts } => {
                let server = Authority::open(&self.dir)?.valid_days(self.days).certify_server(hosts)?;
                tell("server", &server, format!("Made {}. Send the server SIGHUP to use it.", word(&server)));
            }
            Action::Client { name } => {
                let folder = Authority::open(&self.dir)?.valid_days(self.days).certify_client(name)?;
                let allow = "If it is new, add a rule to an export's `allow`, and send the server SIGHUP:";
                let rule = Authority::rule_for(name);
                tell("client", &folder, format!("Certified {name}. {allow}\n  {rule},\n{}", hand_over(name, &folder)));
            }
        }
        Ok(())
    }
}

/// A path as one word of a shell command.
fn word(path: &Path) -> String {
    let text = Escaped(path.as_os_str().as_bytes()).to_string();
    let is_plain = text.chars().all(|c| c.is_alphanumeric() || "/._-".contains(c));
    if is_plain { text } else { format!("'{}'", text.replace('\'', r"'\''")) }
}
