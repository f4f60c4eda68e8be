//! Writes that have returned but are not yet durable.
//!
//! They are gathered into requests of up to 4 MiB, and several travel at once. The server answers
//! a write only when it is durable, and the link keeps each until then.

use std::{collections::VecDeque, ops::Range};

use bytes::{Bytes, BytesMut};
use farwalk_namei::SetAttr;
use farwalk_proto::{limits::MAX_TRANSFER, v1};

use super::Opened;
use crate::{Result, link::Reply};

const MAX_BYTES_IN_FLIGHT: u64 = 4 * MAX_TRANSFER as u64;
const MAX_WRITES_IN_FLIGHT: usize = 128;

#[derive(Default)]
pub(super) struct WriteBehind {
    /// One run of bytes that is being gathered, and where it starts.
    gathered: BytesMut,
    offset: u64,
    /// A run that is complete, and waits for its turn.
    ready: Option<(u64, Bytes)>,
    in_flight: VecDeque<(Range<u64>, Reply<v1::WriteRequest>)>,
    /// Attributes that are to follow the data.
    pub(super) held: SetAttr,
}

impl WriteBehind {
    /// Takes as much of `data` as fits without waiting. Nothing does if a run must be sent first.
    pub(super) fn gather(&mut self, file: &Opened, offset: u64, data: &[u8]) -> Result<usize> {
        file.check_written()?;
        let used = self.gathered.len();
        let room = match file.appends() {
            _ if self.ready.is_some() => 0,
            true if used > 0 && used + data.len() > MAX_TRANSFER => 0,
            true => MAX_TRANSFER,
            // Runs end at multiples of 4 MiB, so that each becomes one whole blob.
            false if used == 0 => MAX_TRANSFER - (offset % MAX_TRANSFER as u64) as usize,
            false if offset == self.offset + used as u64 => {
                MAX_TRANSFER - (self.offset % MAX_TRANSFER as u64) as usize - used
            }
            false => 0,
        };
        let taken = room.min(data.len());
        if used == 0 {
            self.offset = offset;
        }
        if used + taken > 256 << 10 {
            self.gathered.reserve(MAX_TRANSFER - used);
        }
        self.gathered.extend_from_slice(&data[..taken]);
        Ok(taken)
    }

    /// Where the data that the server may not have yet ends, if there is any.
    pub(super) fn dirty_end(&self) -> Option<u64> {
        let gathered = (!self.gathered.is_empty()).then(|| self.offset + self.gathered.len() as u64);
        let ready = self.ready.as_ref().map(|(offset, data)| offset + data.len() as u64);
        self.in_flight.iter().map(|(range, _)| range.end).chain(gathered).chain(ready).max()
    }

    /// Sends what has been gathered. Nothing is lost if the future is dropped.
    pub(super) async fn send(&mut self, file: &Opened) {
        self.send_with(file, None).await;
    }

    async fn send_with(&mut self, file: &Opened, attributes: Option<v1::NewAttributes>) {
        if self.ready.is_none() && !self.gathered.is_empty() {
            self.ready = Some((self.offset, std::mem::take(&mut self.gathered).freeze()));
        }
        let Some((offset, data)) = self.ready.clone() else { return };
        let range = offset..offset + data.len() as u64;
        // The server runs calls in any order, so one that must come later is not sent earlier.
        while !self.in_flight.is_empty() && (file.appends() || attributes.is_some() || self.must_wait(&range)) {
            self.finish_oldest(file).await;
        }
        let request = v1::WriteRequest {
            target: file.target.to_wire(),
            offset,
            data,
            append: file.appends(),
            attributes,
            ..Default::default()
        };
        self.in_flight.push_back((range, file.client.send(&file.target, request).await));
        self.ready = None;
    }

    fn must_wait(&self, next: &Range<u64>) -> bool {
        let ranges = self.in_flight.iter().map(|(range, _)| range);
        self.in_flight.len() >= MAX_WRITES_IN_FLIGHT
            || ranges.clone().map(|range| range.end - range.start).sum::<u64>() >= MAX_BYTES_IN_FLIGHT
            || ranges.clone().any(|range| range.start < next.end && next.start < range.end)
    }

    async fn finish_oldest(&mut self, file: &Opened) {
        if let Some((_, reply)) = self.in_flight.front_mut() {
            let written = reply.await;
            self.in_flight.pop_front();
            file.note_written(written.map(drop));
        }
    }

    /// Waits until the server has everything. A failure stays to be reported.
    pub(super) async fn drain(&mut self, file: &Opened) {
        if self.ready.is_some() {
            self.send(file).await;
        }
        let held = (!self.held.is_empty()).then(|| v1::NewAttributes::from(&self.held));
        let travels_with_data = !self.gathered.is_empty();
        self.send_with(file, held).await;
        if travels_with_data {
            self.held = SetAttr::new();
        }
        while !self.in_flight.is_empty() {
            self.finish_oldest(file).await;
        }
        if !self.held.is_empty() {
            let set = file.client.set_attributes(&file.target, &self.held).await;
            self.held = SetAttr::new();
            file.note_written(set.map(drop));
        }
    }

    pub(super) fn is_clean(&self) -> bool {
        self.dirty_end().is_none() && self.held.is_empty()
    }
}
