//! An export and a local directory, to which the same things are done.

use farwalk_client::{Builder, Client, Credentials, FileType};

use super::{
    Backing, Form,
    kernel::Kernel,
    mirror::mirror,
    remote::Remote,
    step::{Answer, At, Outcome, Stat, Step},
};

/// How many of the latest changes a failure shows.
const SHOWN: usize = 60;

/// Who takes a step, by index: through which client, and as which user.
#[derive(Clone, Copy, Debug)]
pub(super) struct Actor {
    pub(super) client: usize,
    pub(super) user: usize,
}

impl Actor {
    /// The user who may do the most, with no cache.
    pub(super) const ADMIN: Self = Self { client: 0, user: 0 };
}

pub(super) struct Pair {
    pub(super) kernel: Kernel,
    /// The first has no cache.
    pub(super) clients: [Client; 3],
    pub(super) users: Vec<Credentials>,
    remote: Remote,
    seed: u64,
    history: Vec<String>,
}

pub(super) fn child(dir: &str, name: &str) -> String {
    format!("{}/{name}", dir.trim_end_matches('/'))
}

impl Pair {
    pub(super) async fn new(builder: &Builder, backing: Backing, form: Form, seed: u64) -> Self {
        let (kernel, users) = (Kernel::start(backing, form), form.users());
        let connect = async |cache| builder.clone().user(users[0].clone()).cache_bytes(cache).connect().await.unwrap();
        let clients = [connect(0).await, connect(16 << 20).await, connect(16 << 20).await];
        mirror(&clients[0], &kernel, &users[0]).await;
        Self { kernel, clients, users, remote: Remote::default(), seed, history: Vec::new() }
    }

    /// Takes a step on both sides, and panics unless they agree. `None` if it was not taken.
    pub(super) async fn take(&mut self, actor: Actor, step: Step) -> Option<Outcome> {
        let (user, sent) = (&self.users[actor.user], step.clone());
        let expected = self.kernel.run(user, move |local| local.predict(&sent)).await?;
        let actual = self.remote.perform(&self.clients[actor.client].as_user(user.clone()), &step).await;
        let line = || format!("client {} as {user}: {step:?}", actor.client);
        if actual.as_ref().map_err(|error| error.errno()) != expected.as_ref().map_err(|errno| *errno) {
            self.fail(&format!("{}\n  expected {expected:?}\n  farwalk  {actual:?}", line()));
        }
        if expected == Ok(Answer::Done) {
            self.history.push(line());
        }
        Some(expected)
    }

    pub(super) fn fail(&self, what: &str) -> ! {
        let latest = &self.history[self.history.len().saturating_sub(SHOWN)..];
        panic!("after\n  {}\nseed {} differs at {what}", latest.join("\n  "), self.seed);
    }

    /// Compares all that the admin can see through a client, and returns it, parents first.
    pub(super) async fn compare_trees(&mut self, client: usize) -> Vec<(String, Stat)> {
        let (actor, mut pending, mut seen) = (Actor { client, user: 0 }, vec!["/".to_owned()], Vec::new());
        while let Some(path) = pending.pop() {
            let at = || At::NoFollow(path.clone());
            let Some(Ok(Answer::Stat(stat))) = self.take(actor, Step::Stat(at())).await else { continue };
            for name in self.names(actor, Step::ListXattrs(at())).await {
                self.take(actor, Step::GetXattr(at(), name)).await;
            }
            let contents = match stat.kind {
                FileType::Dir => Step::List(path.clone()),
                FileType::Symlink => Step::ReadLink(path.clone()),
                _ => Step::Read(path.clone()),
            };
            pending.extend(self.names(actor, contents).await.iter().map(|name| child(&path, name)));
            seen.push((path, stat));
        }
        seen
    }

    async fn names(&mut self, actor: Actor, step: Step) -> Vec<String> {
        if let Some(Ok(Answer::Names(names))) = self.take(actor, step).await { names } else { Vec::new() }
    }

    /// Gives the owners their access back, so that all can be compared, and afterwards deleted.
    pub(super) async fn finish(mut self) {
        let mut opened_any = true;
        while std::mem::take(&mut opened_any) {
            for (path, stat) in self.compare_trees(0).await.into_iter().filter(|(_, stat)| stat.mode & 0o700 != 0o700) {
                let chmod = Step::Chmod(At::NoFollow(path), stat.mode | 0o700);
                opened_any |= self.take(Actor::ADMIN, chmod).await == Some(Ok(Answer::Done));
            }
        }
        for client in 0..self.clients.len() {
            self.compare_trees(client).await;
            self.clients[client].close().await;
        }
    }
}
