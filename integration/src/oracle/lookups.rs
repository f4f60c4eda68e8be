//! The differential test of lookups.

use farwalk_client::{Builder, Client, Errno, FileType, Flags, Lookup, Op, Timestamp, Walk};
use rustix::fs::{Mode, OFlags, ResolveFlags};

use super::{
    Form, Trial,
    dice::{Dice, NAMES},
    kernel::{self, Local},
    modes::Slash,
    pair::{Actor, Pair, child},
    step::{Answer, At, Outcome, Step},
};

const FILES: usize = 40;
const VIEWS: usize = 5;
const QUESTIONS_PER_VIEW: usize = 60;
/// farwalk follows 32 links. Linux follows 40, but counts them twice if it has to walk again.
const LINKS_THAT_BOTH_FOLLOW: usize = 20;

#[derive(Clone, Debug)]
struct Question {
    path: String,
    op: Op,
    flags: Flags,
}

/// Plants a random tree in the export, and checks that random paths lead to the file or the errno
/// that the kernel gives: in one request, a name at a time, in a batch, and through a cache.
pub async fn compare_lookups(builder: &Builder, trial: impl Into<Trial>, seed: u64) {
    let Trial(backing, form) = trial.into();
    let (mut pair, mut dice) = (Pair::new(builder, backing, form, seed).await, Dice::new(seed));
    let tree = plant(&mut pair, &mut dice).await;
    let dirs: Vec<_> = tree.iter().filter(|(_, kind)| *kind == FileType::Dir).map(|(path, _)| path.clone()).collect();
    let mut found = 0;
    for view in 0..VIEWS {
        let root = if view < 3 { "/".to_owned() } else { dice.pick(&dirs) };
        let below: Vec<_> = dirs.iter().filter(|dir| child(dir, "").starts_with(&child(&root, ""))).collect();
        let start = (form == Form::Root && view > 0).then(|| dice.pick(&below).clone());
        let Some(clients) = enter(&pair, &root, start.as_deref()).await else { continue };
        for _ in 0..QUESTIONS_PER_VIEW {
            let (question, user) = (question(&mut dice, &tree, &root, start.as_deref()), dice.pick(&pair.users));
            let asked = question.clone();
            let Some(expected) = pair.kernel.run(&user, move |local| local.answer(&asked)).await else { continue };
            found += usize::from(expected.is_ok());
            if let Err(difference) =
                ask(clients.each_ref().map(|each| each.as_user(user.clone())), &question, &expected).await
            {
                pair.fail(&format!(
                    "{question:?} as {user}, under {root}, from {start:?}\n  {difference}\n  in {tree:?}"
                ));
            }
        }
    }
    assert!(found > 0, "seed {seed} found nothing");
    pair.kernel.run(&pair.users[0], |local| local.set_view("/", None)).await.unwrap();
    pair.finish().await;
}

async fn plant(pair: &mut Pair, dice: &mut Dice) -> Vec<(String, FileType)> {
    let existing = pair.compare_trees(0).await;
    let mut dirs: Vec<_> =
        existing.into_iter().filter(|(_, stat)| stat.kind == FileType::Dir).map(|(path, _)| path).collect();
    let mut paths = dirs.clone();
    for _ in 0..FILES {
        let path = child(&dice.pick(&dirs), dice.pick(&NAMES));
        let step = match dice.below(10) {
            _ if dirs.len() < 3 => Step::Make(path.clone(), FileType::Dir, 0o755),
            0..4 => Step::Make(path.clone(), FileType::Dir, 0o755),
            4 => Step::Make(path.clone(), FileType::File, 0o644),
            _ => {
                let target = if dice.percent(40) { dice.pick(&paths) } else { dice.components(3) };
                Step::Symlink { target: target + if dice.percent(10) { "/" } else { "" }, path: path.clone() }
            }
        };
        let is_dir = matches!(step, Step::Make(_, FileType::Dir, _));
        if pair.take(Actor::ADMIN, step).await == Some(Ok(Answer::Done)) {
            dirs.extend(is_dir.then(|| path.clone()));
            paths.push(path);
        }
    }
    let tree: Vec<_> = pair.compare_trees(0).await.into_iter().map(|(path, stat)| (path, stat.kind)).collect();
    for (index, (path, kind)) in tree.iter().enumerate().rev() {
        let (at, owner, group) = (|| At::NoFollow(path.clone()), dice.pick(&pair.users), dice.pick(&pair.users));
        // Its time is what tells a file from every other.
        pair.take(Actor::ADMIN, Step::SetTimes(at(), None, Some(Timestamp::new(index as i64, 0).into()))).await;
        pair.take(Actor::ADMIN, Step::Chown(at(), Some(owner.uid()), Some(group.gid()))).await;
        if *kind != FileType::Symlink && index > 0 {
            pair.take(Actor::ADMIN, Step::Chmod(at(), dice.mode())).await;
        }
    }
    tree
}

/// A client without a cache and one with, in a view. `None` if the admin cannot get there.
async fn enter(pair: &Pair, root: &str, start: Option<&str>) -> Option<[Client; 2]> {
    let enter = async |client: &Client| {
        let confined = if root == "/" { client.clone() } else { client.chroot(root).await.ok()? };
        let Some(start) = start else { return Some(confined) };
        confined.with_current_dir(&client.metadata(start).await.ok()?).await.ok()
    };
    let clients = [enter(&pair.clients[0]).await?, enter(&pair.clients[1]).await?];
    let (root, start) = (root.to_owned(), start.map(String::from));
    pair.kernel.run(&pair.users[0], move |local| local.set_view(&root, start.as_deref())).await.unwrap();
    Some(clients)
}

fn question(dice: &mut Dice, tree: &[(String, FileType)], root: &str, start: Option<&str>) -> Question {
    let is_absolute = dice.percent(50);
    let base = child(if is_absolute { root } else { start.unwrap_or(root) }, "");
    let known: Vec<_> = tree.iter().filter_map(|(path, _)| path.strip_prefix(&base)).collect();
    let mut path = match dice.below(100) {
        0 => String::new(),
        1 => child(&dice.components(2), &"n".repeat(dice.pick(&[255, 256]))),
        2..35 if !known.is_empty() => dice.pick(&known).to_owned(),
        35..75 if !known.is_empty() => child(dice.pick(&known), &dice.components(3)),
        _ => dice.components(5),
    };
    if is_absolute {
        path.insert(0, '/');
    }
    if dice.percent(15) {
        path.push('/');
    }
    let (op, flags) = match dice.below(20) {
        0..8 => (Op::Lookup, Flags::FOLLOW),
        8..12 => (Op::Lookup, Flags::empty()),
        12 => (Op::Lookup, Flags::NEVER_FOLLOW),
        13 => (Op::Lookup, Flags::FOLLOW | Flags::NO_CROSS_MOUNT),
        _ => (dice.pick(&[Op::Create, Op::Delete, Op::Rename]), dice.pick(&[Flags::empty(), Flags::CREATE_DIR])),
    };
    Question { path, op, flags }
}

impl Local {
    /// `None` where the kernel refuses to cross a mount, and farwalk would stay and go on.
    fn answer(&self, Question { path, op, flags }: &Question) -> Option<Outcome> {
        if *op != Op::Lookup {
            let slash = if flags.contains(Flags::CREATE_DIR) { Slash::Allowed } else { Slash::Refused };
            return Some(self.look_to_change(path, *op, slash).map_err(kernel::errno));
        }
        let (mut how, mut resolve) = (OFlags::PATH, ResolveFlags::empty());
        how.set(OFlags::NOFOLLOW, flags.is_empty());
        resolve.set(ResolveFlags::NO_SYMLINKS, flags.contains(Flags::NEVER_FOLLOW));
        resolve.set(ResolveFlags::NO_XDEV, flags.contains(Flags::NO_CROSS_MOUNT));
        match self
            .open_with(path, how, Mode::empty(), resolve)
            .and_then(|file| kernel::stat(&file))
            .map_err(kernel::errno)
        {
            Err(Errno::EXDEV) => None,
            Err(Errno::ELOOP) if flags.contains(Flags::NEVER_FOLLOW) => Some(Err(Errno::EINVAL)),
            outcome => Some(outcome.map(Answer::Stat)),
        }
    }
}

async fn ask([plain, cached]: [Client; 2], question: &Question, expected: &Outcome) -> Result<(), String> {
    let (path, how) = (&question.path, Lookup::new().no_follow().op(question.op).with(question.flags));
    let trace = plain.trace(path, &how).await;
    let links = trace.steps.iter().filter(|step| step.node.as_ref().is_some_and(|node| node.is_symlink())).count();
    let whole = plain.lookup(path, &how).await;
    let blamed = whole.as_ref().err().map(|error| error.component().map(ToOwned::to_owned));
    for (walk, result) in [
        ("whole", whole),
        ("traced", trace.result),
        ("batched", plain.lookup_many([path], &how).await.unwrap().remove(0)),
        ("stepwise", plain.lookup(path, &how.clone().walk(Walk::Client)).await),
        ("through the cache", cached.lookup(path, &how).await),
        ("from the cache", cached.lookup(path, &how).await),
    ] {
        let actual = match &result {
            Ok(found) => Ok(found.node().map_or(Answer::Absent, |node| Answer::Stat(node.attr().into()))),
            Err(error) => Err(error.errno()),
        };
        let is_near_the_limit = links > LINKS_THAT_BOTH_FOLLOW && [&actual, expected].contains(&&Err(Errno::ELOOP));
        if actual != *expected && !is_near_the_limit {
            return Err(format!("expected {expected:?}\n  {walk}: {actual:?}"));
        }
        if result.as_ref().err().map(|error| error.component().map(ToOwned::to_owned)) != blamed {
            return Err(format!("the whole walk blames {blamed:?}\n  {walk}: {result:?}"));
        }
    }
    Ok(())
}
