//! What changes do to the host's files.

use std::{
    fs,
    os::unix::fs::{MetadataExt, PermissionsExt},
};

use farwalk_namei::{Access, Credentials, Errno, FileType, Mode, SetAttr, Timestamp};

use super::Exported;
use crate::{Change, ChangeId, ClientKey, Context, Data, NewFile, Seek, Update, WritePosition, driver::Driver};

#[tokio::test]
async fn changes_leave_ordinary_files_and_nothing_else() {
    let dir = Exported::new(&["old", "gone"]).await;
    dir.mkdir("d").await;
    dir.put("d/f", "one").await;
    dir.put("old", "replaced").await;
    dir.link("d/f", "gone").await;
    dir.rename("d", "e").await.unwrap();
    assert_eq!(dir.write(dir.ino("gone").await, WritePosition::End, " two").await, Ok(3));
    dir.exchange("old", "e/f").await.unwrap();

    assert_eq!(fs::read_to_string(dir.path("old")).unwrap(), "one two");
    assert_eq!(fs::read_to_string(dir.path("e/f")).unwrap(), "replaced");
    assert_eq!((dir.attr("old").await.nlink, dir.ino("old").await), (2, dir.ino("gone").await));
    assert_eq!(fs::read_dir(dir.path("")).unwrap().count(), 3);
    assert_eq!(dir.remove("e").await.unwrap_err().errno(), Errno::ENOTEMPTY);
}

#[tokio::test]
async fn the_servers_umask_does_not_apply() {
    let dir = Exported::new(&[]).await;
    for (name, kind) in [("f", FileType::File), ("d", FileType::Dir), ("p", FileType::Fifo), ("s", FileType::Socket)] {
        assert_eq!(dir.make(name, NewFile::new(kind, Mode::new(0o777))).await.unwrap().mode, Mode::new(0o777));
    }
    let program = NewFile { contents: "#!".into(), ..NewFile::new(FileType::File, Mode::new(0o4777)) };
    assert_eq!(dir.make("program", program).await.unwrap().mode, Mode::new(0o4777));
}

#[tokio::test]
async fn a_change_to_a_name_that_the_host_has_changed_does_nothing() {
    let dir = Exported::new(&["f"]).await;
    let (taken, free) = (dir.slot("f").await, dir.slot("g").await);
    fs::rename(dir.path("f"), dir.path("g")).unwrap();
    fs::write(dir.path("f"), "new").unwrap();
    let new = NewFile::new(FileType::File, Mode::new(0o644));
    for change in [Change::Remove { at: taken }, Change::Make { at: free, new }] {
        assert_eq!(dir.apply(change).await.unwrap_err().errno(), Errno::ESTALE);
    }
    assert_eq!((dir.read("f").await, dir.read("g").await), ("new".into(), "f".into()));
}

#[tokio::test]
async fn an_open_file_outlives_its_name_whoever_removes_it() {
    let dir = Exported::new(&["ours", "theirs"]).await;
    let inos = [dir.ino("ours").await, dir.ino("theirs").await];
    let pins = [dir.fs.pin(inos[0]).await.unwrap(), dir.fs.pin(inos[1]).await.unwrap()];
    dir.remove("ours").await.unwrap();
    fs::remove_file(dir.path("theirs")).unwrap();
    dir.catch_up();
    for ino in inos {
        dir.write(ino, WritePosition::At(0), "still here").await.unwrap();
        assert_eq!((dir.text(ino).await, dir.fs.vnode(ino).await.unwrap().attr.nlink), ("still here".into(), 0));
    }
    drop(pins);
    for ino in inos {
        assert_eq!(dir.fs.vnode(ino).await.unwrap_err().errno(), Errno::ESTALE);
    }
}

#[tokio::test]
async fn a_file_without_a_name_is_filled_and_then_replaces_another() {
    let dir = Exported::new(&["f"]).await;
    let new = NewFile::new(FileType::File, Mode::new(0o444));
    let made = dir.apply(Change::MakeUnnamed { dir: dir.fs.root(), new }).await.unwrap();
    let ino = made.receipt.subject.as_ref().unwrap().attr.ino;
    dir.write(ino, WritePosition::At(0), "whole").await.unwrap();
    assert_eq!(dir.list("", 9).await, ["f"]);
    dir.apply(Change::Link { ino, at: dir.slot("f").await }).await.unwrap();
    drop(made);
    assert_eq!((dir.text(ino).await, dir.attr("f").await.mode), ("whole".into(), Mode::new(0o444)));
}

#[tokio::test]
async fn holes_are_made_and_found() {
    let dir = Exported::new(&["f"]).await;
    let ino = dir.ino("f").await;
    dir.write(ino, WritePosition::At(1 << 30), "x").await.unwrap();
    let update = Update { data: Some(Data::Punch(0..1 << 20)), ..Update::default() };
    dir.apply(Change::Update { ino, update }).await.unwrap();
    assert_eq!(dir.fs.seek(ino, 0, Seek::Data).await, Ok(Some(1 << 30)));
    assert_eq!(dir.fs.seek(ino, 2 << 30, Seek::Hole).await, Ok(None));
    assert_eq!(dir.write(ino, WritePosition::At(u64::MAX), "x").await.unwrap_err().errno(), Errno::EFBIG);
}

#[tokio::test]
async fn a_fifo_is_never_opened_and_a_link_never_followed() {
    let dir = Exported::new(&[]).await;
    let outside = dir.folder.path().join("outside");
    fs::write(&outside, "secret").unwrap();
    let before = fs::metadata(&outside).unwrap();
    std::os::unix::fs::symlink(&outside, dir.path("link")).unwrap();
    dir.make("fifo", NewFile::new(FileType::Fifo, Mode::new(0o644))).await.unwrap();

    for name in ["fifo", "link"] {
        let ino = dir.ino(name).await;
        assert_eq!(dir.fs.read(ino, 0, 9).await.unwrap_err().errno(), Errno::EINVAL);
        assert_eq!(dir.write(ino, WritePosition::At(0), "x").await.unwrap_err().errno(), Errno::EINVAL);
        assert_eq!(dir.fs.list(ino, b"", 9).await.unwrap_err().errno(), Errno::ENOTDIR);
        dir.set(name, SetAttr::new().mtime(Timestamp::new(7, 0)).gid(dir.user.gid())).await.unwrap();
        dir.link(name, &format!("{name}2")).await;
        assert_eq!((dir.attr(name).await.mtime.seconds(), dir.attr(name).await.nlink), (7, 2));
    }
    assert_eq!(dir.set("link", SetAttr::new().mode(Mode::new(0))).await.unwrap_err().errno(), Errno::ENOTSUP);
    let after = fs::metadata(&outside).unwrap();
    assert_eq!((after.ctime(), after.ctime_nsec(), after.nlink()), (before.ctime(), before.ctime_nsec(), 1));
}

#[tokio::test]
async fn a_receipt_is_kept_until_it_is_given_up() {
    let (dir, client) = (Exported::new(&["f"]).await, ClientKey([7; 16]));
    let update = Update { data: Some(Data::Write(WritePosition::End, "x".into())), ..Update::default() };
    let context = Context { user: dir.user.clone(), id: Some(ChangeId { client, sequence: 5 }) };
    let outcome = dir.fs.apply(&Change::Update { ino: dir.ino("f").await, update }, &context).await.unwrap();
    assert_eq!(
        (dir.fs.receipt(client, 5).await, dir.fs.last_receipt(client).await),
        (Ok(Some(outcome.receipt)), Ok(5))
    );
    dir.fs.forget_receipts(client, 6).await.unwrap();
    assert_eq!(dir.fs.receipt(client, 5).await, Ok(None));
}

#[tokio::test]
async fn extended_attributes_are_the_hosts() {
    let dir = Exported::new(&["f"]).await;
    assert!(!dir.attr("f").await.has_xattrs);
    dir.set_xattr("f", "user.colour", "red").await;
    let attr = dir.attr("f").await;
    assert!(attr.has_xattrs);
    assert_eq!(dir.fs.xattr_names(attr.ino).await.unwrap(), ["user.colour"]);
    assert_eq!(dir.fs.xattr(attr.ino, b"user.colour").await.unwrap(), "red");
    assert_eq!(dir.fs.xattr(attr.ino, b"user.other").await.unwrap_err().errno(), Errno::ENODATA);
}

#[tokio::test]
#[ignore = "needs root, and setfacl"]
async fn as_root_it_acts_with_the_callers_rights_and_the_hosts_acls() {
    let dir = Exported::new(&["shared/", "private/"]).await;
    fs::set_permissions(dir.path("shared"), fs::Permissions::from_mode(0o700)).unwrap();
    dir.run("setfacl", &["-m", "g:77:rwx,d:u:1002:r,d:o::-", "shared"]);
    dir.catch_up();
    let member = Driver { user: Credentials::new(1001, 50).with_groups([77]), ..dir.driver.clone() };
    assert!(dir.attr("shared").await.permits(&member.user, Access::all()));
    assert!(!dir.attr("shared").await.has_xattrs);

    let made = member.put("shared/f", "text").await;
    assert_eq!((made.uid, made.gid, made.mode), (1001, 50, Mode::new(0o640)));
    assert!(made.permits(&Credentials::new(1002, 1), Access::READ));
    assert!(!made.permits(&Credentials::new(1003, 1), Access::READ));
    let refused = member.make("private/f", NewFile::new(FileType::File, Mode::new(0o644))).await;
    assert_eq!(refused.unwrap_err().errno(), Errno::EACCES);
    assert_eq!(dir.put("private/f", "").await.uid, 0);

    let nobody_at_all = Driver { user: Credentials::new(u32::MAX, 0), ..dir.driver.clone() };
    assert_eq!(nobody_at_all.remove("private/f").await.unwrap_err().errno(), Errno::EINVAL);
}
