//! Arbitrary requests, handles, cursors and backups: nothing panics, and the store stays sound.
//!
//! Requests are made from the protocol's descriptors, so a new call or field is covered at once.

use std::{collections::BTreeSet, time::Duration};

use bytes::Bytes;
use farwalk_integration::{ServerProcess, TestServer, Wire};
use farwalk_proto::{
    RPC_NAMES,
    v1::{self, Errno, session_request::Call},
};
use farwalk_server::Config;
use futures::{StreamExt, TryStreamExt};
use prost::{Message, encoding};
use prost_types::{
    DescriptorProto, FieldDescriptorProto, FileDescriptorSet,
    field_descriptor_proto::{Label, Type},
};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use xxhash_rust::xxh3::xxh3_64_with_seed;

const NAMES: [&str; 9] = ["a", "b", "dir", "file", "link", "mnt", ".", "..", ""];
const PATHS: [&str; 8] = ["/a", "/b", "/file", "/link", "/dir/a", "/dir/dir", "/dir/file", "/mnt/a"];
const EDGES: [u64; 9] = [4096, 1 << 20, (1 << 31) - 1, (1 << 32) - 1, 1 << 40, (1 << 63) - 1, 1 << 63, !1, !0];

struct Generator {
    random: StdRng,
    messages: Vec<DescriptorProto>,
    handles: Vec<Bytes>,
}

impl Generator {
    fn new(seed: u64, handles: Vec<Bytes>) -> Self {
        let files = FileDescriptorSet::decode(farwalk_proto::DESCRIPTORS).unwrap().file;
        let messages = files.into_iter().flat_map(|file| file.message_type).collect();
        Self { random: StdRng::seed_from_u64(seed), messages, handles }
    }

    fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.random.random_range(0..choices.len())].clone()
    }

    fn noise(&mut self) -> Vec<u8> {
        let length = self.pick(&[1, 7, 24, 24, 40, 256, 5000]);
        (0..length).map(|_| self.random.random()).collect()
    }

    fn call(&mut self, name: &str) -> Call {
        let encoded = self.message(&format!("{name}Request"));
        macro_rules! decode {
            ($(($name:ident, $method:ident, $request:ident, $response:ident))*) => {
                match name {
                    $(stringify!($name) => v1::$request::decode(&encoded[..]).unwrap().into(),)*
                    _ => unreachable!(),
                }
            };
        }
        farwalk_proto::for_each_rpc!(decode)
    }

    fn message(&mut self, name: &str) -> Vec<u8> {
        let (fields, mut encoded) =
            (self.messages.iter().find(|each| each.name() == name).unwrap().field.clone(), vec![]);
        for field in fields {
            // Most requests must get past the first check to be of any use.
            let chance = match field.name() {
                "caller" | "client_id" | "target" | "from" | "to" | "lock" | "type" | "name" => 0.95,
                "path" | "open_id" => 0.7,
                "lock_tokens" | "hint" | "root" | "lock_parent" | "lock_leaf" | "settled_below" | "change_id" => 0.04,
                "credentials" | "working_directory" | "emulation_root" => 0.15,
                _ => 0.4,
            };
            let count = if field.label() == Label::Repeated { self.random.random_range(1..4) } else { 1 };
            for _ in 0..if self.random.random_bool(chance) { count } else { 0 } {
                self.field(&field, &mut encoded);
            }
        }
        encoded
    }

    fn field(&mut self, field: &FieldDescriptorProto, encoded: &mut Vec<u8>) {
        let (tag, is_wild) = (field.number() as u32, self.random.random_bool(0.1));
        let number = match field.name() {
            _ if is_wild => self.pick(&EDGES),
            "type" => self.pick(&[1, 2, 4, 4, 8, 8, 10, 12, 14]),
            "mode" | "create_mode" => self.pick(&[0, 0o644, 0o777, 0o7777]),
            _ => self.random.random_range(0..4),
        };
        match field.r#type() {
            Type::Message => {
                encoding::bytes::encode(tag, &self.message(field.type_name().rsplit('.').next().unwrap()), encoded)
            }
            Type::Bytes if is_wild && self.random.random_bool(0.5) => {
                encoding::bytes::encode(tag, &self.noise(), encoded)
            }
            Type::Bytes | Type::String => encoding::bytes::encode(tag, &self.bytes(field.name()), encoded),
            Type::Fixed64 | Type::Sfixed64 => encoding::fixed64::encode(tag, &number, encoded),
            Type::Fixed32 | Type::Sfixed32 => encoding::fixed32::encode(tag, &(number as u32), encoded),
            _ => encoding::uint64::encode(tag, &number, encoded),
        }
    }

    fn bytes(&mut self, field: &str) -> Vec<u8> {
        match field {
            "client_id" => vec![self.random.random_range(0..4); 16],
            "handle" | "handles" | "start" | "directory" | "root" | "working_directory" | "emulation_root" => {
                self.pick(&self.handles.clone()).into()
            }
            "name" if self.random.random_bool(0.6) => self.pick(&["user.a", "user.a", "trusted.a", "user."]).into(),
            "path" if self.random.random_bool(0.6) => self.pick(&PATHS).into(),
            "data" => vec![7; self.pick(&[1, 5000, 300_000])],
            _ => (0..self.pick(&[1, 1, 1, 2, 3])).map(|_| self.pick(&NAMES)).collect::<Vec<_>>().join("/").into(),
        }
    }
}

async fn plant(client: &farwalk_client::Client) {
    client.create_dir_all("/dir/dir").await.unwrap();
    client.write("/file", vec![1; 100_000]).await.unwrap();
    client.write("/dir/file", "small").await.unwrap();
    client.symlink("dir/../file", "/link").await.unwrap();
    for path in ["/", "/dir", "/file", "/dir/file"] {
        client.set_xattr(path, "user.a", "value", Default::default()).await.unwrap();
    }
}

async fn assert_sound(config: &Config) {
    for volume in farwalk_server::fsck(config).await.unwrap() {
        assert_eq!(volume.problems, [""; 0], "volume {}", volume.name);
    }
}

/// The server is a process of its own, so that a panic in any of its tasks shows in its log.
async fn survives(seed: u64) -> BTreeSet<&'static str> {
    let folder = tempfile::tempdir().unwrap();
    let mounts = "export.a.mounts = [{ at = '/', volume = 'one' }, { at = '/mnt', volume = 'two' }]";
    let settings = format!("data = 'data'\nlease_ms = 200\naudit_log = 'audit.log'\n{mounts}");
    std::fs::write(folder.path().join("farwalk.toml"), settings).unwrap();
    let mut server = ServerProcess::in_folder(folder, ["--config", "farwalk.toml"]);
    let client = server.builder().cache_bytes(0).connect().await.unwrap();
    plant(&client).await;
    let wire = Wire::plain(server.address()).token(&server.token_file());
    let paths = futures::stream::iter(["/", "/", "/dir", "/dir", "/dir/dir", "/file", "/dir/file", "/link", "/mnt"]);
    let mut generator = Generator::new(seed, paths.then(|path| wire.handle(path)).collect().await);

    let (mut stream, mut succeeded) = (None, BTreeSet::new());
    for turn in 0..800 {
        let name = generator.pick(RPC_NAMES);
        let call = generator.call(name);
        if turn % 100 == 0 {
            stream = Some(wire.session(v1::Hello { takes_leases: true, ..Default::default() }).await.unwrap());
        }
        let (is_streamed, stream) = (generator.random.random_bool(0.5), stream.as_mut().unwrap());
        let sending =
            async { if is_streamed { stream.call(call.clone()).await } else { wire.unary(call.clone()).await } };
        match tokio::time::timeout(Duration::from_secs(60), sending).await.unwrap_or_else(|_| panic!("{call:?} hangs"))
        {
            Ok(_) => _ = succeeded.insert(name),
            Err(error) => assert!(
                ![Errno::Eio, Errno::Enotconn].contains(&error.errno()),
                "{call:?}: {error:?}\n{}",
                server.log()
            ),
        }
        if turn % 20 == 0 {
            let watch = v1::WatchRequest::decode(&generator.message("WatchRequest")[..]).unwrap();
            let _ = wire.service().watch(wire.request(watch)).await;
        }
    }
    server.stop();
    assert!(!server.log().contains("panicked"), "seed {seed}: {}", server.log());
    assert_sound(&Config::default().data(server.folder().join("data"))).await;
    succeeded
}

#[tokio::test]
async fn arbitrary_well_formed_requests_leave_the_store_sound() {
    let succeeded: BTreeSet<_> =
        futures::stream::iter(farwalk_integration::oracle::seeds(3)).then(survives).concat().await;
    assert!(succeeded.len() + 3 >= RPC_NAMES.len(), "too few kinds of call ever succeed: {succeeded:?}");
}

#[tokio::test]
async fn arbitrary_bytes_are_never_a_handle_and_do_no_harm_as_a_cursor() {
    let mut server = TestServer::start().await;
    plant(&server.uncached_client().await).await;
    let (wire, root) = (server.wire(), Some(v1::Target { path: "/".into(), ..Default::default() }));
    let (real, mut generator) = (wire.handle("/file").await, Generator::new(0, Vec::new()));
    for turn in 0..300 {
        let kept = generator.random.random_range(0..=real.len());
        let target =
            Some(v1::Target { handle: [&real[..kept], &generator.noise()].concat().into(), ..Default::default() });
        let found = wire.unary(v1::GetAttributesRequest { caller: None, target }).await;
        assert!(found.is_err_and(|error| error.errno() == Errno::Estale));

        let cursor = Bytes::from(if turn % 2 == 0 { generator.noise() } else { generator.bytes("cursor") });
        let list = v1::ListRequest { target: root.clone(), cursor: cursor.clone(), ..Default::default() };
        for call in [Call::from(list), v1::ScanRequest { target: root.clone(), cursor, ..Default::default() }.into()] {
            let page = wire.unary(call).await;
            assert!(page.as_ref().err().is_none_or(|error| error.errno() == Errno::Einval), "{page:?}");
        }
    }
    server.stop_and_fsck().await;
}

/// The length of a backup's header. Each frame after it is a kind, a length, a payload and a checksum.
const HEADER: usize = 19;

fn frames(backup: &[u8]) -> Vec<(u8, Vec<u8>)> {
    let (mut rest, mut frames) = (&backup[HEADER..], Vec::new());
    while let Some((&[kind, a, b, c, d], body)) = rest.split_first_chunk() {
        let (payload, after) = body.split_at(u32::from_be_bytes([a, b, c, d]) as usize);
        frames.push((kind, payload.to_vec()));
        rest = &after[8..];
    }
    frames
}

fn sealed(header: &[u8], frames: &[(u8, Vec<u8>)]) -> Vec<u8> {
    let (mut backup, mut chain) = (header.to_vec(), 0);
    for (kind, payload) in frames {
        let frame = [&[*kind][..], &(payload.len() as u32).to_be_bytes(), payload].concat();
        chain = xxh3_64_with_seed(&frame, chain);
        backup.extend(frame.into_iter().chain(chain.to_be_bytes()));
    }
    backup
}

#[tokio::test]
async fn a_damaged_or_forged_backup_is_refused_whole_or_gives_a_sound_store() {
    let server = TestServer::start().await;
    let client = server.uncached_client().await;
    plant(&client).await;
    let backup = client.backup().await.unwrap().try_collect::<Vec<_>>().await.unwrap().concat();
    assert!(sealed(&backup[..HEADER], &frames(&backup)) == backup);

    let (mut generator, mut restored) = (Generator::new(0, Vec::new()), 0);
    for turn in 0..150 {
        let (mut raw, mut frames) = (backup.clone(), frames(&backup));
        let (at, frame) =
            (generator.random.random_range(0..raw.len()), generator.random.random_range(0..frames.len() - 1));
        let within = generator.random.random_range(0..frames[frame].1.len());
        match turn % 10 {
            0 => raw.truncate(at),
            1 => raw[at] ^= 1,
            2 => raw = [&raw[..turn % (HEADER + 6)], &generator.noise()].concat(),
            3 => drop(frames.remove(frame)),
            4 => frames.insert(frame, generator.pick(&frames.clone())),
            5 => frames[frame].1.truncate(within),
            6 => drop(frames[frame].1.splice(within..=within, [0xff; 9].into_iter().chain([1]))),
            _ => frames[frame].1[within] = generator.random.random(),
        }
        let is_forged = turn % 10 > 2;
        let stream = if is_forged { sealed(&backup[..HEADER], &frames) } else { raw };

        let config = Config::default().data(server.folder().join(format!("restored-{restored}"))).cache_bytes(0);
        if farwalk_server::restore(&config, &stream[..]).await.is_ok() {
            assert!(is_forged, "turn {turn}: damage went unnoticed");
            assert_sound(&config).await;
            restored += 1;
        } else {
            assert_eq!(farwalk_server::fsck(&config).await.unwrap().len(), 0, "turn {turn} left a volume behind");
        }
    }
    assert!(restored > 0, "no forgery got as far as being loaded");
}
