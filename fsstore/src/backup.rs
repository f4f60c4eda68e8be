//! The backup stream: every record and blob of every volume, in checksummed frames. The format is
//! in docs/storage.md.

use std::sync::Arc;

use bytes::{Buf, BufMut, Bytes};
use farwalk_namei::{Errno, Error, Result};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::{
    Store,
    folder::{self, FORMAT_VERSION},
    volume::transfer::{Export, Import, Piece},
};

const MAGIC: &[u8; 15] = b"farwalk backup\n";
const MAX_PAYLOAD: usize = 5 << 20;

const VOLUME: u8 = b'V';
const RECORD: u8 = b'R';
const BLOB: u8 = b'B';
const END: u8 = b'E';

impl Store {
    /// Writes each volume as it was at one moment. Changes go on meanwhile.
    pub async fn backup(&self, output: impl AsyncWrite + Unpin) -> Result<()> {
        let _blobs_stay = self.backups.read().await;
        let snapshots = self.volume_snapshots().await?;
        let mut frames = Frames { stream: tokio::io::BufWriter::with_capacity(1 << 20, output), chain: 0 };
        frames.stream.write_all(MAGIC).await?;
        frames.stream.write_u32(FORMAT_VERSION).await?;
        for (name, records) in &snapshots {
            let Some(mut export) = Export::start(&**records, &self.objects).await? else { continue };
            frames.write(VOLUME, &[name.as_bytes()]).await?;
            while let Some(piece) = export.next().await? {
                match piece {
                    Piece::Record(key, value) => {
                        frames.write(RECORD, &[&(key.len() as u16).to_be_bytes(), &key, &value]).await?
                    }
                    Piece::Blob(id, data) => frames.write(BLOB, &[&id.to_be_bytes(), &data]).await?,
                }
            }
        }
        frames.write(END, &[]).await?;
        Ok(frames.stream.flush().await?)
    }

    /// Loads the volumes of a backup, none of which may exist yet, and returns their names. They
    /// appear only once the whole stream has been read and checked.
    pub async fn restore(&self, input: impl AsyncRead + Unpin) -> Result<Vec<String>> {
        let mut imports = Vec::new();
        if let Err(error) = self.load(input, &mut imports).await {
            for (_, import) in imports {
                import.abandon().await?;
            }
            return Err(error);
        }
        let mut names = Vec::new();
        for (name, import) in imports {
            import.publish().await?;
            names.push(name);
        }
        Ok(names)
    }

    async fn load(&self, input: impl AsyncRead + Unpin, imports: &mut Vec<(String, Import)>) -> Result<()> {
        let mut frames = Frames { stream: tokio::io::BufReader::with_capacity(1 << 20, input), chain: 0 };
        let mut magic = [0; MAGIC.len()];
        if frames.stream.read_exact(&mut magic).await.is_err() || magic != *MAGIC {
            return Err(Error::new(Errno::EINVAL, "this is not a farwalk backup"));
        }
        folder::check_version(frames.stream.read_u32().await.map_err(cut_short)?)?;
        loop {
            let (kind, mut payload) = frames.read().await?;
            let piece = match kind {
                END => break,
                VOLUME => {
                    let name = String::from_utf8_lossy(&payload).into_owned();
                    if imports.iter().any(|(earlier, _)| *earlier == name) {
                        return Err(damaged("a volume is in it twice"));
                    }
                    let import =
                        async { Import::start(self.volume_engine(&name).await?, Arc::clone(&self.objects)).await };
                    imports.push((name.clone(), import.await.map_err(|error| error.at(name.as_bytes()))?));
                    continue;
                }
                RECORD => {
                    let length = payload.try_get_u16().ok().map(usize::from).filter(|length| *length <= payload.len());
                    Piece::Record(payload.split_to(length.ok_or_else(|| damaged("a short record"))?), payload)
                }
                BLOB => Piece::Blob(payload.try_get_u64().map_err(|_| damaged("a short blob"))?, payload),
                _ => return Err(damaged("an unknown frame")),
            };
            imports.last_mut().ok_or_else(|| damaged("data before any volume"))?.1.add(piece).await?;
        }
        for (_, import) in imports {
            import.check().await?;
        }
        Ok(())
    }
}

/// Each frame's checksum is seeded with the one before, so none can be lost or moved unnoticed.
struct Frames<S> {
    stream: S,
    chain: u64,
}

impl<S: AsyncWrite + Unpin> Frames<S> {
    async fn write(&mut self, kind: u8, parts: &[&[u8]]) -> Result<()> {
        let mut frame = vec![kind];
        frame.put_u32(parts.iter().map(|part| part.len() as u32).sum());
        parts.iter().for_each(|part| frame.put_slice(part));
        self.chain = xxh3_64_with_seed(&frame, self.chain);
        frame.put_u64(self.chain);
        Ok(self.stream.write_all(&frame).await?)
    }
}

impl<S: AsyncRead + Unpin> Frames<S> {
    async fn read(&mut self) -> Result<(u8, Bytes)> {
        let mut frame = vec![0; 5];
        self.stream.read_exact(&mut frame).await.map_err(cut_short)?;
        let length = (&frame[1..]).get_u32() as usize;
        if length > MAX_PAYLOAD {
            return Err(damaged("a frame is too long"));
        }
        frame.resize(5 + length, 0);
        self.stream.read_exact(&mut frame[5..]).await.map_err(cut_short)?;
        self.chain = xxh3_64_with_seed(&frame, self.chain);
        if self.stream.read_u64().await.map_err(cut_short)? != self.chain {
            return Err(damaged("a checksum does not match"));
        }
        Ok((frame[0], Bytes::from(frame).slice(5..)))
    }
}

fn damaged(how: &str) -> Error {
    Error::new(Errno::EINVAL, format_args!("the backup is damaged: {how}"))
}

fn cut_short(error: std::io::Error) -> Error {
    if error.kind() == std::io::ErrorKind::UnexpectedEof { damaged("it ends too soon") } else { error.into() }
}
