//! Arrow's IPC format, also known as Feather, as a file or as a stream.

use super::allowance;
use super::batches::{self, Batches};
use super::input::{ARROW_STREAM_START, Input};
use super::table::Table;
use anyhow::Result;
use arrow::array::{RecordBatch, RecordBatchReader};
use arrow::datatypes::SchemaRef;
use arrow::error::ArrowError;
use arrow::ipc::reader::{FileReader, StreamReader};
use crossrec_base::error::contain_panic;
use crossrec_base::{bad_input, limits, refuse};
use std::fs::File;
use std::io::{BufReader, Read, Seek};

const LEAST_ALLOWANCE: u64 = 256 << 20;

type ArrowReader = Box<dyn RecordBatchReader + Send>;

/// Arrow trusts the lengths in a file, so a damaged one could make it panic or ask for any amount of memory.
fn guarded<T: Send + 'static>(size: u64, step: impl FnOnce() -> Result<T, ArrowError> + Send + 'static) -> Result<T> {
    let damaged =
        |cause: &dyn std::fmt::Display| bad_input!("this is not a readable Arrow file ({cause}); export it again");
    match allowance::within(LEAST_ALLOWANCE + limits::UNPACKED_RATIO * size, || contain_panic(step))? {
        Some(Some(result)) => result.map_err(|error| damaged(&error)),
        Some(None) => Err(damaged(&"its data is damaged")),
        None => Err(damaged(&"it unpacks to far more than its size")),
    }
}

/// The schema and the batches, with only the given fields if there are any.
fn open(input: &Input, fields: Option<Vec<usize>>) -> Result<(SchemaRef, Batches)> {
    let Some(folder) = input.store.local_folder() else { refuse!("an Arrow file must be copied before it is read") };
    let mut file = File::open(folder.join(&input.file.path))?;
    let size = input.file.size;
    let mut start = [0; 4];
    file.read_exact(&mut start).and_then(|()| file.rewind())?;
    let reader = guarded(size, move || {
        let file = BufReader::new(file);
        Ok(if start == ARROW_STREAM_START {
            Box::new(StreamReader::try_new(file, fields)?) as ArrowReader
        } else {
            Box::new(FileReader::try_new(file, fields)?)
        })
    })?;
    let schema = reader.schema();
    let mut reader = Some(reader);
    let mut next = move || -> Result<Option<RecordBatch>> {
        let Some(mut taken) = reader.take() else { return Ok(None) };
        let (batch, taken) = guarded(size, move || Ok((taken.next().transpose()?, taken)))?;
        reader = batch.is_some().then_some(taken);
        Ok(batch)
    };
    Ok((schema, Box::new(std::iter::from_fn(move || next().transpose()))))
}

pub fn table(input: &Input) -> Result<Table> {
    let own = input.clone();
    let fields = open(input, None)?.0.fields().clone();
    Ok(batches::table(input, fields, move |columns| Ok(open(&own, Some(columns.to_vec()))?.1)))
}
