//! Configuration files: what people get wrong in them, and how other systems save them.

use std::{fs, path::Path};

use farwalk_client::{Client, Errno};
use farwalk_integration::TestServer;
use farwalk_server::{Config, ErrorKind, Server};
use tempfile::TempDir;

/// A folder with `tools` and `server.pem` in it.
fn folder() -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    fs::create_dir(folder.path().join("tools")).unwrap();
    fs::write(folder.path().join("server.pem"), "").unwrap();
    folder
}

fn read(folder: &TempDir, contents: impl AsRef<[u8]>) -> Result<Config, String> {
    let path = folder.path().join("farwalk.toml");
    fs::write(&path, contents).unwrap();
    Config::from_file(path).inspect_err(|error| assert_eq!(error.kind(), ErrorKind::Config)).map_err(|e| e.to_string())
}

#[track_caller]
fn assert_mistake(text: &str, line: usize, words: &str) {
    let message = read(&folder(), text).expect_err(text);
    assert!(message.contains(&format!("farwalk.toml, line {line}: ")) && message.contains(words), "{text}\n{message}");
}

#[test]
fn a_mistake_is_shown_in_its_line() {
    let message = read(&folder(), "data = 'x'\n\nlisen = '127.0.0.1:1'\n").unwrap_err();
    let expected =
        "farwalk.toml, line 3: unknown key `lisen`; did you mean `listen`?\n    lisen = '127.0.0.1:1'\n    ^^^^^";
    assert!(message.ends_with(expected), "{message}");
}

#[test]
fn mistakes_at_the_top_come_with_a_line_and_advice() {
    for (text, line, words) in [
        ("[exports.team]", 1, "did you mean `export`?"),
        ("zebra = 1", 1, "the keys here are `listen`, "),
        ("[limits]\nlisten = '127.0.0.1:1'", 2, "it belongs at the top of the file"),
        ("\nlisten = '0.0.0.0'", 2, "such as \"0.0.0.0:7049\""),
        ("lease_ms = 5", 1, "from 100 to 60000"),
        ("cache_mib = '5'", 1, "a whole number, without quotes"),
        ("cache_mib = -1", 1, "from 1 to "),
        ("[limits]\nconnections = 0", 2, "from 1 to "),
        ("data = '~/files'", 1, "`~` is not expanded"),
        ("data = “files”", 1, "use straight quotes"),
        ("data = \"C:\\Users\"", 1, "forward slashes"),
        ("data\u{a0}= 'files'", 1, "non-breaking"),
        ("tls = { cert = 'server.pem', key = 'server.pem' }", 1, "missing key `client_ca`"),
        ("tls = { cert = 'sever.pem', key = 'k', client_ca = 'c' }", 1, "server.pem?"),
        ("[export.'my files']\nmounts = []", 1, "try \"my-files\""),
        ("[export.a]\nmounts = [{ at = '/a', volume = 'v' }]", 2, "nothing is mounted at /"),
        ("[export.a]\nmounts = [{ at = '/', volume = 'v' }]\nmax_links = 41", 3, "from 0 to 40"),
    ] {
        assert_mistake(text, line, words);
    }
}

#[test]
fn mistakes_in_mounts_come_with_a_line_and_advice() {
    for (mounts, line, words) in [
        ("{ at = '/t', host = 'tools', readonly = true }", 4, "did you mean `read_only`?"),
        ("{ at = '/t', host = 'tols' }", 4, "tools?"),
        ("{ at = '/t', host = 'nowhere' }", 4, "nowhere does not exist; make it"),
        ("{ at = '/t', host = 'server.pem' }", 4, "is not a folder"),
        ("{ at = 't', volume = 'b' }", 4, "write \"/t\""),
        ("{ at = '/t/../u', volume = 'b' }", 4, "has no `.`, `..`"),
        ("{ at = '/t' }", 4, "give either"),
        ("{ at = '/t', volume = 'a/b' }", 4, "try \"a-b\""),
        ("{ at = '/t', host = 'tools', over = { volume = 'b' } }", 4, "keeps its changes in a volume"),
        ("{ at = '/t', volume = 'b', over = { hots = 'tools' } }", 4, "did you mean `host`?"),
        ("{ at = '/t', volume = 'b' },\n{ at = '//t/', volume = 'c' }", 5, "line 4 already mounts something at /t"),
        ("{ at = '/t', volume = 'root' }", 4, "line 3 already mounts this at /"),
        ("{ at = '/t', host = 'tools' },\n{ at = '/u', host = 'tools/../tools' }", 5, "already mounts this at /t"),
        ("{ at = '/t', volume = 'b', over = { volume = 'b' } }", 4, "mount cycle: b is over b;"),
        ("{ at = '/t', volume = 'b', over = { volume = 'root' } }", 3, "needs `read_only = true`"),
        (
            "{ at = '/t', volume = 'b', over = { volume = 'c' } },\n{ at = '/u', volume = 'c', over = { volume = 'b' } }",
            4,
            "mount cycle: b is over c is over b;",
        ),
        (
            "{ at = '/t', volume = 'b', over = { host = 'tools' } }]\n[export.z]\nmounts = [{ at = '/', volume = 'b' }",
            6,
            "volume b holds the changes of the union on line 4",
        ),
    ] {
        assert_mistake(&format!("[export.a]\nmounts = [\n{{ at = '/', volume = 'root' }},\n{mounts}\n]"), line, words);
    }
}

#[test]
fn mistakes_in_rules_come_with_a_line_and_advice() {
    for (rule, words) in [
        ("name = 'b'", "give either a `uid` or"),
        ("name = 'b', uid = 1, asserts_users = true", "give either a `uid` or"),
        ("name = 'b', uid = 1, gid = 1", "did you mean `gids`?"),
        ("name = 'b', uid = 4294967295", "from 0 to 4294967294"),
        ("name = 'b', uid = 1, gids = [1, -1]", "-1 is out of range"),
        ("name = 'b', uid = 1, squash_root = true", "goes with `asserts_users`"),
        ("name = 'b', asserts_users = true, gids = [1]", "remove `gids`"),
        ("name = 'b', uid = 1, root = 'work'", "write \"/work\""),
        ("name = 'b', uid = 1, root = '/work', admin = true", "no `root` confines it"),
        ("name = '*', uid = 1", "there are no patterns"),
        ("name = 'a', uid = 2", "line 3 already has a rule"),
    ] {
        let start = "[export.a]\nmounts = [{ at = '/', volume = 'v' }]\nallow = [{ name = 'a', uid = 1 },";
        assert_mistake(&format!("{start}\n{{ {rule} }}]"), 4, words);
    }
}

#[test]
fn a_file_from_windows_reads_as_a_clean_one_does() {
    let (folder, text) = (
        folder(),
        "# Résa\ndata = 'données'\n[export.a]\nmounts = [{ at = '/é', host = 'tools' },\n{ at = '/', volume = 'v' }]\n",
    );
    let clean = read(&folder, text).unwrap();
    assert_eq!(clean.data_folder().unwrap(), folder.path().join("données"));
    let encodings: [fn(&str) -> Vec<u8>; 3] = [
        |text| text.into(),
        |text| text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        |text| text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
    ];
    for (encode, mark) in encodings.into_iter().flat_map(|encode| [(encode, ""), (encode, "\u{feff}")]) {
        let saved = format!("{mark}{}", text.replace('\n', "\r\n"));
        assert_eq!(read(&folder, encode(&saved)).as_ref(), Ok(&clean));
        assert!(read(&folder, encode(&format!("{saved}oops = 1"))).unwrap_err().contains("line 6: unknown key `oops`"));
    }
}

#[test]
fn a_legacy_code_page_is_not_guessed() {
    let message = read(&folder(), b"\ndata = 'donn\xe9es'").unwrap_err();
    assert!(message.ends_with("line 2: this is not UTF-8 text; save the file as UTF-8"), "{message}");
}

#[tokio::test]
async fn listening_beyond_loopback_without_tls_is_refused_with_the_commands_that_set_it_up() {
    let folder = folder();
    let config = Config::default().listen("0.0.0.0:0".parse().unwrap()).data(folder.path().join("data"));
    let error = Server::bind(config.token_file(folder.path().join("token"))).await.err().unwrap();
    assert!(error.to_string().contains("farwalk cert init HOST"), "{error}");
    assert!(!folder.path().join("data").exists());
}

#[tokio::test]
async fn the_example_configuration_serves_also_with_every_optional_line_turned_on() {
    let example = fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("../deploy/farwalk.toml")).unwrap();
    let in_full: Vec<_> = example
        .lines()
        .map(|line| line.trim_start().strip_prefix('#').filter(|rest| !rest.starts_with(' ')).unwrap_or(line))
        .collect();
    for text in [example.clone(), in_full.join("\n")] {
        let folder = folder();
        farwalk_server::Authority::create(folder.path().join("tls")).unwrap().certify_server(&["127.0.0.1"]).unwrap();
        let text = text.replace("/srv/tools", "tools").replace("/var/log/farwalk/", "").replace(":9049", ":0");
        let server = TestServer::in_folder(folder, &text).await;
        let client = server.certified("workstation").export("team").connect().await.unwrap();
        assert!(client.metadata("/").await.unwrap().is_dir());
    }
}

#[tokio::test]
async fn a_clients_file_fills_in_what_was_not_given() {
    let exports = "export.a.mounts = [{ at = '/', volume = 'a' }]\nexport.b.mounts = [{ at = '/', volume = 'b' }]";
    let server = TestServer::with_config(exports).await;
    let file = server.folder().join("client.toml");
    fs::write(&file, format!("server = '{}'\nexport = 'a'\ntoken_file = 'token'", server.address())).unwrap();
    let a = Client::builder().config_file(&file).unwrap().connect().await.unwrap();
    let b = Client::builder().export("b").config_file(&file).unwrap().connect().await.unwrap();
    a.write("/in-a", "").await.unwrap();
    assert!(!b.try_exists("/in-a").await.unwrap());

    fs::write(&file, "\nsever = 'x'").unwrap();
    let error = Client::builder().config_file(&file).unwrap_err();
    assert_eq!(error.errno(), Errno::EINVAL);
    assert!(error.detail().unwrap().contains("line 2: unknown key `sever`; did you mean `server`?"));
}
