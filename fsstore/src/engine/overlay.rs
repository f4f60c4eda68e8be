//! Reading through writes that the map underneath does not have yet.

use std::collections::BTreeMap;

use async_trait::async_trait;
use bytes::Bytes;
use farwalk_namei::Result;

use super::{Key, Reader, Row, Span, successor};

/// Puts and, with no value, deletes.
pub(crate) type Writes = BTreeMap<Key, Option<Bytes>>;

/// Layers of writes over a base. A layer is dropped only once the base has it.
pub(crate) trait Overlay: Send + Sync {
    /// Calls `look` with the layers, oldest first, as they are at one moment.
    fn with_layers<T>(&self, look: impl FnOnce(&[&Writes]) -> T) -> T;

    fn base(&self) -> &dyn Reader;
}

/// The layers are read first. A write that reaches the base meanwhile is then seen twice, which is
/// harmless; the other order could miss it.
#[async_trait]
impl<O: Overlay> Reader for O {
    async fn get(&self, keys: Vec<Key>) -> Result<Vec<Option<Bytes>>> {
        let newest = |layers: &[&Writes], key| layers.iter().rev().find_map(|layer| layer.get(key).cloned());
        let laid: Vec<_> = self.with_layers(|layers| keys.iter().map(|key: &Key| newest(layers, key)).collect());
        let missing: Vec<_> =
            keys.iter().zip(&laid).filter(|(_, value)| value.is_none()).map(|(key, _)| key.clone()).collect();
        let mut stored = if missing.is_empty() { Vec::new() } else { self.base().get(missing).await? }.into_iter();
        Ok(laid.into_iter().map(|value| value.or_else(|| stored.next()).flatten()).collect())
    }

    async fn range(&self, mut span: Span, limit: usize) -> Result<Vec<Row>> {
        let mut rows = Vec::new();
        while rows.len() < limit && !span.is_empty() {
            let (laid, mut end) = self.with_layers(|layers| flatten(layers, &span, limit.max(256)));
            let wanted = (limit - rows.len()).saturating_add(laid.values().filter(|value| value.is_none()).count());
            let stored = self.base().range(span.start.clone()..end.clone(), wanted).await?;
            if let Some((last, _)) = stored.get(wanted - 1) {
                end = successor(last);
            }
            if laid.is_empty() {
                rows.extend(stored);
            } else {
                let mut merged: Writes = stored.into_iter().map(|(key, value)| (key, Some(value))).collect();
                merged.extend(laid.into_iter().take_while(|(key, _)| *key < end));
                rows.extend(merged.into_iter().filter_map(|(key, value)| Some((key, value?))));
            }
            span.start = end;
        }
        rows.truncate(limit);
        Ok(rows)
    }
}

/// About `limit` of the layers' writes in `span`, and the key that they are complete up to.
fn flatten(layers: &[&Writes], span: &Span, limit: usize) -> (Writes, Key) {
    let (mut writes, mut end) = (Writes::new(), span.end.clone());
    for layer in layers {
        let mut rows = layer.range(span.start.clone()..end.clone());
        writes.extend(rows.by_ref().take(limit).map(|(key, value)| (key.clone(), value.clone())));
        end = rows.next().map_or(end, |(left_out, _)| left_out.clone());
    }
    (writes, end)
}
