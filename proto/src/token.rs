//! The local token: the secret that lets a user's clients into that user's servers on loopback.

use std::path::PathBuf;

use etcetera::BaseStrategy;

/// The request header that carries the token, after [`SCHEME`].
pub const HEADER: &str = "authorization";
/// What precedes the token in its header.
pub const SCHEME: &str = "Bearer ";

/// The user's farwalk configuration folder: `$XDG_CONFIG_HOME/farwalk`, or `~/.config/farwalk`.
pub fn config_folder() -> Option<PathBuf> {
    Some(etcetera::choose_base_strategy().ok()?.config_dir().join("farwalk"))
}

/// The file that holds the token.
pub fn default_path() -> Option<PathBuf> {
    Some(config_folder()?.join("token"))
}
