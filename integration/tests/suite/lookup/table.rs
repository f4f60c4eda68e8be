//! Every entry point, mode, flag and limit, as rows. Each is run cold and warm, in every walk.

use std::os::unix::ffi::OsStrExt;

use farwalk_client::{
    Client, Credentials,
    Errno::{self, *},
    FileType, Flags, Found, Lookup, Node,
    Op::{self, Create, Delete, Rename},
    Result, Walk,
};
use farwalk_integration::TestServer;

use self::Want::*;
use super::fixture::{self, ALICE, BOB, connect, connect_cached};

#[derive(Clone, Copy, Debug)]
enum Want {
    /// The file with this plain path.
    Is(&'static str),
    /// The directory under the mount at this path.
    Covered(&'static str),
    /// Absent, and may be made.
    Free,
    Whiteout,
    Fails(Errno),
    /// The failure blames this component.
    FailsAt(Errno, &'static str),
}

#[derive(Clone, Copy, Debug, Default)]
enum Entry {
    #[default]
    Namei,
    Nfsd,
    Component,
    Relookup,
}

#[derive(Clone, Debug, Default)]
struct Row {
    path: String,
    entry: Entry,
    op: Op,
    flags: Flags,
    user: Option<Credentials>,
    start: Option<&'static str>,
    working_directory: Option<&'static str>,
    root: Option<&'static str>,
    emulation_root: Option<&'static str>,
    own_emulation_root: Option<&'static str>,
    parent: Option<&'static str>,
    says_whiteout: bool,
}

/// A lookup by root that does not follow a last link.
fn look(path: impl Into<String>) -> Row {
    Row { path: path.into(), ..Row::default() }
}

fn follow(path: impl Into<String>) -> Row {
    look(path).with(Flags::FOLLOW)
}

fn to(op: Op, path: &str) -> Row {
    Row { op, ..look(path) }
}

impl Row {
    fn with(self, flags: Flags) -> Self {
        Self { flags: self.flags | flags, ..self }
    }

    fn by(self, user: Credentials) -> Self {
        Self { user: Some(user), ..self }
    }

    fn from(self, dir: &'static str) -> Self {
        Self { start: Some(dir), ..self }
    }

    fn through(self, entry: Entry, dir: &'static str) -> Self {
        Self { entry, ..self.from(dir) }
    }

    fn inside(self, dir: &'static str) -> Self {
        Self { working_directory: Some(dir), ..self }
    }

    fn jailed(self) -> Self {
        Self { root: Some("/jail"), ..self }
    }

    fn emulated(self) -> Self {
        Self { emulation_root: Some("/emul"), ..self.with(Flags::TRY_EMUL_ROOT) }
    }

    fn giving_parent(self, parent: &'static str) -> Self {
        Self { parent: Some(parent), ..self }
    }

    fn saying_whiteout(self) -> Self {
        Self { says_whiteout: true, ..self }
    }

    /// The client and the options that ask it. `plain` finds the directories that it names.
    async fn prepare(&self, client: &Client, plain: &Client) -> (Client, Lookup, Option<Node>) {
        let find = async |path: Option<&str>| Some(plain.metadata(path?).await.unwrap());
        let (mut client, mut how) = (client.clone(), Lookup::new().no_follow().op(self.op).with(self.flags));
        if let Some(dir) = find(self.root).await {
            client = client.chroot(&dir).await.unwrap();
        }
        if let Some(dir) = find(self.working_directory).await {
            client = client.with_current_dir(&dir).await.unwrap();
        }
        if let Some(dir) = find(self.emulation_root).await {
            client = client.with_emulation_root(&dir).await.unwrap();
        }
        if let Some(dir) = find(self.own_emulation_root).await {
            how = how.emulation_root(&dir);
        }
        (client.as_user(self.user.clone().unwrap_or(Credentials::ROOT)), how, find(self.start).await)
    }

    async fn ask(&self, client: &Client, how: &Lookup, start: Option<&Node>) -> Result<Found> {
        match (self.entry, start) {
            (_, None) => client.lookup(&self.path, how).await,
            (Entry::Namei, Some(dir)) => client.lookup(&self.path, &how.clone().at(dir)).await,
            (Entry::Nfsd, Some(dir)) => client.lookup_for_nfsd(dir, &self.path, how).await,
            (Entry::Component, Some(dir)) => client.lookup_component(dir, &self.path, how).await,
            (Entry::Relookup, Some(dir)) => client.relookup(dir, &self.path, how).await,
        }
    }

    async fn holds(&self, want: Want, result: &Result<Found>, plain: &Client) -> bool {
        let ino = async |path| plain.symlink_metadata(path).await.unwrap().ino;
        let found = match (result, want) {
            (Ok(found), _) => found,
            (Err(error), Fails(errno)) => return (error.errno(), error.is_whiteout()) == (errno, self.says_whiteout),
            (Err(error), FailsAt(errno, at)) => {
                return (error.errno(), error.component().map(OsStrExt::as_bytes)) == (errno, Some(at.as_bytes()));
            }
            (Err(_), _) => return false,
        };
        let is_wanted = match (want, found.node()) {
            (Is(path), Some(node)) => node.ino == ino(path).await && node.link_target().is_some() == node.is_symlink(),
            (Covered(path), Some(node)) => {
                node.is_mount_point() && ![ino(path).await, ino("/").await].contains(&node.ino)
            }
            (Whiteout, Some(node)) => node.kind == FileType::Whiteout,
            (Free, None) => true,
            _ => false,
        };
        let parent = if let Some(path) = self.parent { Some(ino(path).await) } else { None };
        is_wanted
            && found.parent().map(|parent| parent.ino) == parent
            && found.is_whiteout() == self.says_whiteout
            && found.hint().is_some() == (self.op != Op::Lookup)
    }
}

async fn check(rows: Vec<(Row, Want)>) {
    check_on(&mut fixture::start().await, "main", rows).await;
}

async fn check_on(server: &mut TestServer, export: &str, rows: Vec<(Row, Want)>) {
    server.restart().await;
    let (plain, mut failures) = (connect(server, export).await, Vec::new());
    for (row, want) in rows {
        let cached = connect_cached(server, export).await;
        for (name, client, walk) in
            [("whole", &plain, Walk::Server), ("stepwise", &plain, Walk::Client), ("cached", &cached, Walk::Server)]
        {
            let (client, how, start) = row.prepare(client, &plain).await;
            server.monitor().store().caches().clear();
            for warmth in ["cold", "warm"] {
                let result = row.ask(&client, &how.clone().walk(walk), start.as_ref()).await;
                if !row.holds(want, &result, &plain).await {
                    failures.push(format!("{name}, {warmth}: {row:?}\n  wanted {want:?}\n  got {result:?}"));
                }
                if let Ok(found) = result {
                    found.release().await.unwrap();
                }
            }
        }
        cached.close().await;
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

#[tokio::test(flavor = "multi_thread")]
async fn each_entry_point_starts_and_stops_where_it_should() {
    use Entry::*;
    let never = Flags::NEVER_FOLLOW;
    check(vec![
        (look("/dir/file"), Is("/dir/file")),
        (look("dir//./sub/../file"), Is("/dir/file")),
        (look("file").from("/dir"), Is("/dir/file")),
        (look("/file").from("/dir"), Is("/file")),
        (look("file").inside("/dir"), Is("/dir/file")),
        (look("file").inside("/dir").from("/open"), Is("/open/file")),
        (look("x").from("/file"), Fails(ENOTDIR)),
        (look("//file").through(Nfsd, "/dir"), Is("/dir/file")),
        (look("/").through(Nfsd, "/dir"), Is("/dir")),
        (look("").through(Nfsd, "/dir"), Fails(ENOENT)),
        (follow("absolute").through(Nfsd, "/dir"), Is("/file")),
        (look("../../file").jailed().through(Nfsd, "/jail/dir"), Is("/jail/file")),
        (look("dir/file").with(never).through(Nfsd, "/"), Is("/dir/file")),
        (look("to-file").with(never).through(Nfsd, "/"), FailsAt(EINVAL, "to-file")),
        (look("to-dir/..").with(never).through(Nfsd, "/"), FailsAt(EINVAL, "to-dir")),
        (look("file").through(Component, "/dir"), Is("/dir/file")),
        (look("..").through(Component, "/dir"), Is("/")),
        (look("mnt").through(Component, "/"), Is("/mnt")),
        (follow("to-file").through(Component, "/"), Is("/to-file")),
        (look("dir/file").through(Component, "/"), Fails(EINVAL)),
        (look("dir/").through(Component, "/"), Fails(EINVAL)),
        (look("x").through(Component, "/file"), Fails(ENOTDIR)),
        (look("file").by(ALICE).through(Component, "/shut"), Fails(EACCES)),
        (to(Create, "new").through(Component, "/dir"), Free),
        (to(Delete, "alices").by(BOB).through(Component, "/tmp"), Fails(EPERM)),
        (look("file").through(Relookup, "/dir"), Is("/dir/file")),
        (look(".").through(Relookup, "/dir"), Is("/dir")),
        (to(Rename, "new").through(Relookup, "/dir"), Free),
        (to(Delete, "file").by(ALICE).through(Relookup, "/dir"), Fails(EACCES)),
        (look("mnt").through(Relookup, "/"), Covered("/mnt")),
        (look("").through(Relookup, "/dir"), Fails(EINVAL)),
        (look("..").through(Relookup, "/dir"), Fails(EINVAL)),
    ])
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn each_mode_judges_the_last_component() {
    let mut rows = vec![
        (look("/blind/file").by(ALICE), Is("/blind/file")),
        (look("/shut").by(ALICE), Is("/shut")),
        (look("/shut/..").by(ALICE), FailsAt(EACCES, "shut")),
        (follow("/to-shut").by(ALICE), FailsAt(EACCES, "shut")),
        (look("/dir/new"), FailsAt(ENOENT, "new")),
        (look("/ro/file"), Is("/ro/file")),
        (to(Create, "/dir/file").by(ALICE), Is("/dir/file")),
        (to(Create, "/ro/file"), Is("/ro/file")),
        (to(Create, "/tmp/alices").by(BOB), Is("/tmp/alices")),
        (to(Create, "/"), Is("/")),
        (to(Create, "/dir/.."), Is("/")),
        (to(Delete, "/ro/new"), Fails(EROFS)),
        (to(Delete, "/dir/new").by(ALICE), Fails(ENOENT)),
    ];
    for op in [Op::Lookup, Create, Delete, Rename] {
        rows.extend([
            (to(op, "/shut/file").by(ALICE), FailsAt(EACCES, "shut")),
            (to(op, "/shut/new").by(ALICE), FailsAt(EACCES, "shut")),
            (to(op, "/new/name"), FailsAt(ENOENT, "new")),
            (to(op, "/file/name"), FailsAt(ENOTDIR, "file")),
        ]);
    }
    for op in [Create, Rename] {
        rows.extend([
            (to(op, "/ro/new").by(ALICE), Fails(EROFS)),
            (to(op, "/dir/new").by(ALICE), Fails(EACCES)),
            (to(op, "/tmp/new").by(ALICE), Free),
        ]);
    }
    for op in [Delete, Rename] {
        rows.extend([
            (to(op, "/ro/file").by(ALICE), Fails(EROFS)),
            (to(op, "/guarded/file").by(ALICE), Fails(EACCES)),
            (to(op, "/tmp/alices").by(BOB), FailsAt(EPERM, "alices")),
            (to(op, "/tmp/alices").by(ALICE), Is("/tmp/alices")),
            (to(op, "/bobs/alices").by(BOB), Is("/bobs/alices")),
            (to(op, "/bobs/alices"), Is("/bobs/alices")),
            (to(op, "/open/file").by(ALICE), Is("/open/file")),
            (to(op, "/dir/."), Fails(EINVAL)),
            (to(op, "/dir/sub/.."), Fails(EINVAL)),
            (to(op, "/"), Fails(EBUSY)),
            (to(op, "/").jailed(), Fails(EBUSY)),
            (to(op, "/mnt"), Fails(EBUSY)),
            (to(op, "/ro/"), Fails(EBUSY)),
            (to(op, "/mnt").with(Flags::NO_CROSS_MOUNT), Fails(EBUSY)),
        ]);
    }
    check(rows).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn links_and_trailing_slashes_obey_the_flags() {
    let mut rows = vec![
        (look("/to-file"), Is("/to-file")),
        (follow("/to-file"), Is("/dir/file")),
        (look("/to-dir/../file"), Is("/dir/file")),
        (look("/to-dir/"), Is("/dir/sub")),
        (follow("/to-root"), Is("/")),
        (look("/to-file/"), FailsAt(ENOTDIR, "file")),
        (follow("/file-slash"), Fails(ENOTDIR)),
        (look("/dangling"), Is("/dangling")),
        (follow("/dangling"), FailsAt(ENOENT, "new")),
        (look("/new/").with(Flags::CREATE_DIR), Fails(ENOENT)),
        (to(Delete, "/new/").with(Flags::CREATE_DIR), Fails(ENOENT)),
        (to(Create, "/dangling"), Is("/dangling")),
        (to(Create, "/dangling").with(Flags::FOLLOW | Flags::WANT_PARENT).giving_parent("/open"), Free),
    ];
    for op in [Create, Delete, Rename] {
        rows.extend([
            (to(op, "/to-dir/"), Fails(ENOTDIR)),
            (to(op, "/to-dir/").with(Flags::FOLLOW), Is("/dir/sub")),
            (to(op, "/dir//"), Is("/dir")),
            (to(op, "/file/").with(Flags::CREATE_DIR), Fails(ENOTDIR)),
            (to(op, "/new/"), Fails(ENOENT)),
        ]);
    }
    rows.extend([Create, Rename].map(|op| (to(op, "/new//").with(Flags::CREATE_DIR), Free)));
    check(rows).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn parents_locks_and_read_only_obey_the_flags() {
    let (want, lock, leaf, read_only) = (Flags::WANT_PARENT, Flags::LOCK_PARENT, Flags::LOCK_LEAF, Flags::READ_ONLY);
    check(vec![
        (look("/dir/file").with(want).giving_parent("/dir"), Is("/dir/file")),
        (follow("/to-file").with(want).giving_parent("/dir"), Is("/dir/file")),
        (look("/mnt").with(want).giving_parent("/"), Is("/mnt")),
        (look("/").with(want), Is("/")),
        (look("/").jailed().with(want), Is("/jail")),
        (look("/").with(lock | leaf), Is("/")),
        (look("/dir/file").with(lock).giving_parent("/dir"), Is("/dir/file")),
        (look("/dir/.").with(lock | leaf).giving_parent("/dir"), Is("/dir")),
        (to(Create, "/open/new").by(ALICE).with(lock | leaf).giving_parent("/open"), Free),
        (look("/open/shared").by(ALICE).with(leaf), Is("/open/shared")),
        (look("/bobs/alices").by(ALICE).with(leaf), Is("/bobs/alices")),
        (look("/open/file").by(ALICE).with(leaf), Fails(EACCES)),
        (look("/to-file").by(ALICE).with(leaf), Fails(EACCES)),
        (look("/dir/file").by(ALICE).with(lock), Fails(EACCES)),
        (look("/ro/file").with(leaf), Fails(EROFS)),
        (look("/file").with(leaf | read_only), Fails(EROFS)),
        (look("/file").with(read_only), Is("/file")),
        (to(Create, "/file").with(read_only), Is("/file")),
        (to(Create, "/new").with(read_only), Fails(EROFS)),
        (to(Delete, "/file").with(read_only), Fails(EROFS)),
        (to(Delete, "/new").with(read_only), Fails(EROFS)),
        (to(Rename, "/file").with(read_only), Fails(EROFS)),
        (to(Rename, "/new").with(read_only), Fails(EROFS)),
        (look("/dir/file").with(Flags::NO_CACHE), Is("/dir/file")),
    ])
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn walks_cross_mounts_and_keep_to_their_root() {
    let (stay, unjailed) = (Flags::NO_CROSS_MOUNT, Flags::NO_CHROOT);
    check(vec![
        (look("/mnt/dir/../file"), Is("/mnt/file")),
        (look("/mnt/.."), Is("/")),
        (look("/to-mnt/../../ro/file"), Is("/ro/file")),
        (look("../file").from("/mnt"), Is("/file")),
        (look("/mnt").with(stay), Covered("/mnt")),
        (look("/mnt/file").with(stay), Fails(ENOENT)),
        (look("/mnt/../file").with(stay), Is("/file")),
        (look("../..").from("/mnt/dir").with(stay), Is("/mnt")),
        (look("../file").from("/mnt").with(stay), Is("/mnt/file")),
        (look("/../../file"), Is("/file")),
        (look("/file").jailed(), Is("/jail/file")),
        (look("file").jailed(), Is("/jail/file")),
        (look("/../dir/../..").jailed(), Is("/jail")),
        (follow("/absolute").jailed(), Is("/jail/file")),
        (follow("/up").jailed(), Is("/jail/file")),
        (look("../../file").jailed().inside("/jail/dir"), Is("/jail/file")),
        (look("file").jailed().from("/dir"), Fails(ENOENT)),
        (look("..").jailed().from("/dir"), Fails(ENOENT)),
        (Row { root: Some("/mnt"), ..look("/../file") }, Is("/mnt/file")),
        (look("/file").jailed().with(unjailed), Is("/file")),
        (look("file").jailed().with(unjailed), Is("/jail/file")),
        (look("../file").jailed().with(unjailed), Is("/file")),
        (follow("absolute").jailed().with(unjailed), Is("/file")),
    ])
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_emulation_root_is_tried_first() {
    let own = |dir, row| Row { own_emulation_root: Some(dir), ..row };
    check(vec![
        (look("/file").emulated(), Is("/emul/file")),
        (look("/dir/only").emulated(), Is("/emul/dir/only")),
        (look("/dir/file").emulated(), Is("/dir/file")),
        (look("/open/file").emulated(), Is("/open/file")),
        (look("/nowhere").emulated(), Fails(ENOENT)),
        (look("file").emulated(), Is("/file")),
        (look("/tmp/alices").emulated(), Fails(ELOOP)),
        (look("/../file").emulated(), Is("/file")),
        (look("/dir/../../file").emulated(), Is("/emul/file")),
        (follow("/absolute").emulated(), Is("/emul/file")),
        (follow("/to-file").emulated(), Is("/dir/file")),
        (look("/").emulated(), Is("/")),
        (look("/dir/..").emulated(), Is("/")),
        (follow("/to-root").emulated().with(Flags::WANT_PARENT), Is("/")),
        (to(Create, "/dir/new").emulated().with(Flags::WANT_PARENT).giving_parent("/emul/dir"), Free),
        (Row { flags: Flags::empty(), ..look("/file").emulated() }, Is("/file")),
        (look("/file").with(Flags::TRY_EMUL_ROOT), Is("/file")),
        (own("/emul", look("/file")), Is("/emul/file")),
        (own("/jail", look("/file").emulated()), Is("/jail/file")),
        (own("/emul", look("/file").jailed()), Is("/jail/file")),
    ])
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_whiteout_is_absent_unless_it_is_asked_for() {
    let (white, shown) = (|op| to(op, "/open/white").saying_whiteout(), Flags::DO_WHITEOUT);
    check(vec![
        (white(Op::Lookup), Fails(ENOENT)),
        (white(Create), Free),
        (white(Delete), Fails(ENOENT)),
        (white(Rename), Free),
        (white(Op::Lookup).with(shown), Whiteout),
        (white(Create).with(shown), Whiteout),
        (white(Delete).with(shown), Whiteout),
        (look("white").saying_whiteout().with(shown).through(Entry::Component, "/open"), Whiteout),
        (look("/open/white/name").with(shown), FailsAt(ENOENT, "white")),
        (look("/open/new").with(shown), Fails(ENOENT)),
    ])
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn names_paths_and_links_have_limits_that_an_export_may_raise() {
    let padded = |length: usize| look(format!("{}file", "/".repeat(length - 4)));
    let mut server = fixture::start().await;
    let by_default = vec![
        (to(Create, &"n".repeat(255)), Free),
        (to(Create, &"n".repeat(256)), Fails(ENAMETOOLONG)),
        (look("n".repeat(256) + "/name"), Fails(ENAMETOOLONG)),
        (padded(1023), Is("/file")),
        (padded(1024), Fails(ENAMETOOLONG)),
        (follow("/chain/32"), Is("/chain/0")),
        (follow("/chain/33"), Fails(ELOOP)),
        (follow("/to-root/chain/32"), Fails(ELOOP)),
        (follow("/loop"), FailsAt(ELOOP, "loop")),
        (follow("/long"), Is("/file")),
        (look(""), Fails(ENOENT)),
        (to(Create, "").from("/dir"), Fails(ENOENT)),
        (look("/dir\0/file"), Fails(EINVAL)),
    ];
    check_on(&mut server, "main", by_default).await;
    let raised = vec![
        (padded(4095), Is("/file")),
        (padded(4096), Fails(ENAMETOOLONG)),
        (follow("/chain/40"), Is("/chain/0")),
        (follow("/chain/41"), Fails(ELOOP)),
        (to(Create, &"n".repeat(256)), Fails(ENAMETOOLONG)),
    ];
    check_on(&mut server, "linux", raised).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_simple_lookup_has_four_choices() {
    use farwalk_client::Simple::*;
    let server = fixture::start().await;
    let client = connect(&server, "main").await.with_emulation_root("/emul").await.unwrap();
    for (how, path, wanted) in [
        (Follow, "/to-file", "/dir/file"),
        (NoFollow, "/to-file", "/to-file"),
        (FollowTryEmulRoot, "/absolute", "/emul/file"),
        (NoFollowTryEmulRoot, "/to-file", "/emul/to-file"),
    ] {
        let found = client.lookup_simple(path, how).await.unwrap();
        assert_eq!(found.ino, client.symlink_metadata(wanted).await.unwrap().ino, "{how:?}");
    }
}
