//! Brings every process's rows of H, with their labels, to the process that writes them, in order and a batch at a
//! time. Where each process writes its own rows, only their statistics and their files' checksums are brought.

use arrow::array::RecordBatch;
use arrow::error::ArrowError;
use arrow::ipc::reader::StreamReader;
use arrow::ipc::writer::StreamWriter;

use crate::dataset::{LabelWriter, Labels};
use crate::error::{Error, Result};
use crate::output::delivery::Written;
use crate::output::tables::LabelBatches;
use crate::runtime::cluster::{decoded, encoded};
use crate::runtime::{Cluster, Context};

const ROWS: usize = 0;
const LABELS: usize = 1;

/// Yields the answers of the other processes to `question`, in the order of the processes. Each is asked repeatedly
/// until it gives an empty answer.
fn answers(cluster: Cluster, question: usize) -> impl Iterator<Item = Result<Vec<u8>>> {
    let from = move |process| std::iter::repeat_with(move || cluster.ask(process, question));
    (1..cluster.share.count)
        .flat_map(move |process| from(process).take_while(|answer| !answer.as_ref().is_ok_and(Vec::is_empty)))
}

pub fn rows(
    cluster: Cluster,
    own: impl Iterator<Item = Result<Vec<f64>>>,
) -> impl Iterator<Item = Result<Vec<f64>>> {
    own.chain(answers(cluster, ROWS).map(|bytes| Ok(bytemuck::pod_collect_to_vec(&bytes?))))
}

pub fn labels(cluster: Cluster, own: Option<&Labels>) -> Option<LabelBatches<'_>> {
    let decode = |bytes: Vec<u8>| {
        StreamReader::try_new(&bytes[..], None)?
            .next()
            .unwrap_or_else(|| Err(ArrowError::IpcError("no batch".into())))
    };
    let others = answers(cluster, LABELS).map(move |bytes| decode(bytes?).map_err(lost));
    Some(Box::new(own.into_iter().flat_map(Labels::batches).chain(others)))
}

/// The labels of the samples of all processes. All must call this together, and only the leading one gets them.
pub fn gathered_labels(own: Option<&Labels>, context: &Context) -> Result<Option<Labels>> {
    let cluster = context.cluster;
    if cluster.share.count == 1 {
        return Ok(own.cloned());
    }
    if !cluster.leads() {
        return serve(cluster, std::iter::empty(), own).map(|()| None);
    }
    let mut writer = None;
    for batch in labels(cluster, own).into_iter().flatten() {
        let batch = batch?;
        match &mut writer {
            Some(writer) => writer,
            none => none.insert(LabelWriter::new(batch.schema_ref(), context)?),
        }
        .push(&batch)?;
    }
    cluster.dismiss()?;
    writer.map(LabelWriter::finish).transpose()
}

pub fn serve(
    cluster: Cluster,
    mut rows: impl Iterator<Item = Result<Vec<f64>>>,
    labels: Option<&Labels>,
) -> Result<()> {
    let mut labels = labels.into_iter().flat_map(Labels::batches);
    cluster.serve(|question| match question {
        ROWS => Ok(bytemuck::cast_slice(&rows.next().transpose()?.unwrap_or_default()).to_vec()),
        _ => labels.next().map_or(Ok(Vec::new()), |batch| encode(&batch?).map_err(lost)),
    })
}

pub fn written(cluster: Cluster) -> impl Iterator<Item = Result<Written>> {
    (1..cluster.share.count).map(move |process| decoded(&cluster.ask(process, 0)?))
}

pub fn serve_written(cluster: Cluster, written: &Written) -> Result<()> {
    cluster.serve(|_| encoded(written))
}

fn encode(batch: &RecordBatch) -> Result<Vec<u8>, ArrowError> {
    let mut writer = StreamWriter::try_new(Vec::new(), &batch.schema())?;
    writer.write(batch)?;
    writer.into_inner()
}

fn lost(cause: ArrowError) -> Error {
    Error::system(format!("cannot pass the labels between processes: {cause}"))
}
