//! Walks that report each step.

use std::{
    ffi::{OsStr, OsString},
    os::unix::ffi::OsStrExt,
    path::Path,
};

use bytes::Bytes;
use farwalk_proto::v1;

use super::{Found, Lookup, Walk, options::handle_of};
use crate::{Client, Node, Result, target::path_bytes};

/// One step of a traced walk.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Step {
    /// The number of links whose targets the step is inside.
    pub depth: usize,
    /// The component, or `/` for the root.
    pub name: OsString,
    /// What it led to. `None` if the name was absent.
    pub node: Option<Node>,
}

/// A walk, step by step.
#[derive(Debug)]
#[non_exhaustive]
pub struct Trace {
    /// The steps that were taken.
    pub steps: Vec<Step>,
    /// How the walk ended.
    pub result: Result<Found>,
}

impl Client {
    /// Resolves a path, and reports each step on the way. The cache is not used.
    pub async fn trace(&self, path: impl AsRef<Path>, how: &Lookup) -> Trace {
        let (path, mut steps) = (path_bytes(path.as_ref()), Vec::new());
        let result = match how.walk {
            Walk::Client => self.walk_stepwise(&path, how, |step| steps.push(step)).await,
            Walk::Server => self.trace_whole(path.clone(), how, &mut steps).await,
        };
        Trace { steps, result: result.map_err(|error| error.on(&path)) }
    }

    async fn trace_whole(&self, path: Bytes, how: &Lookup, steps: &mut Vec<Step>) -> Result<Found> {
        let options = Some(v1::LookupOptions { trace: true, ..how.to_wire() });
        let request = v1::LookupRequest { path, start: handle_of(&how.start), options, ..Default::default() };
        let (reply, link) = (self.link().send(self.signed(request, &[])).await, self.link().clone());
        let traced = self.link().detached(async move {
            let mut resolution = reply.await?.resolution;
            let sent = resolution.as_mut().map(|resolution| std::mem::take(&mut resolution.steps));
            Ok((sent.unwrap_or_default(), Found::from_wire(resolution, &link)))
        });
        let (sent, found) = traced.await?;
        for step in sent {
            let node = step.node.as_ref().map(|node| Node::from_wire(Some(node))).transpose()?;
            steps.push(Step { depth: step.depth as usize, name: OsStr::from_bytes(&step.name).into(), node });
        }
        found
    }
}
