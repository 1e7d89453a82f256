//! Decodes an input once, and keeps the block store.

use std::path::Path;

use crate::config::{InputFormat, Settings, is_url, require_writable};
use crate::error::{Error, IoContext, Result};
use crate::input::formats::by_extension;
use crate::input::locate::ByteSource;
use crate::input::{self, Source};
use crate::output::folder::Command;
use crate::runtime::{Context, Files, Observer};
use crate::store::header::MAGIC;

/// Writes the source, checked and prepared as the settings say, to a block store at `output`, which may be in a bucket.
/// Every job reads such a store in place. It appears whole or not at all, and replaces an
/// earlier one only with `settings.output.overwrite`.
pub fn convert(
    settings: &Settings,
    source: &Source<'_>,
    output: &Path,
    observer: &dyn Observer,
) -> Result<()> {
    let mut settings = Settings { resume: false, ..settings.with_recipe(Command::Fit) };
    settings.output.dir = is_url(output).then(|| output.into());
    let files = Files::for_job(&mut settings, None);
    let settings = &settings;
    settings.check()?;
    let output = &files.adopt(output);
    require_writable(output)?;
    files.watched(observer, || check_destination(output, settings, &files))?;
    let beside = if is_url(output) { None } else { Some(output.parent().unwrap_or(Path::new(""))) };
    let mut context = Context::open(&settings.resources, beside, files, observer)?;
    context.require_least_memory()?;
    let staging = is_url(output)
        .then(|| tempfile::tempdir_in(&context.scratch))
        .transpose()
        .during("write to", &context.scratch)?;
    let local = staging.as_ref().map_or(output.clone(), |folder| folder.path().join("store"));
    context.kept_store = Some(local.clone());
    context.run(|| {
        let mut dataset = input::load(source, settings, &context)?;
        context.note(&dataset.describe(dataset.samples()));
        dataset.decoding_key = Some(dataset.fingerprint.clone());
        dataset.save(&local, &context)?;
        drop(dataset);
        staging.iter().try_for_each(|_| context.files.upload(&local, output))
    })
}

fn check_destination(output: &Path, settings: &Settings, files: &Files) -> Result<()> {
    let refuse = |why: &str| Err(Error::settings(format!("{} {why}", output.display())));
    let extension = output.extension().unwrap_or_default().to_string_lossy().to_lowercase();
    let real = |path: &Path| if is_url(path) { Some(path.to_owned()) } else { path.canonicalize().ok() };
    let is_there = if is_url(output) { files.stat(output)?.is_some() } else { real(output).is_some() };
    let is_store = ByteSource::open(output, files)
        .and_then(|bytes| bytes.piece(0, MAGIC.len()))
        .is_ok_and(|opening| opening == MAGIC);
    if by_extension(&extension).is_some_and(|format| !matches!(format, InputFormat::Store | InputFormat::Raw))
    {
        refuse(
            "is named as another format, and `convert` writes only block stores.\nEnd the name with .nmfstore.",
        )
    } else if !is_there {
        Ok(())
    } else if settings.input.path.iter().any(|input| real(input) == real(output)) {
        refuse("is the input.\nChoose another name for the output.")
    } else if !is_store {
        refuse("exists and is not a block store.\nChoose another name for the output.")
    } else if !settings.output.overwrite {
        refuse("exists.\nAdd --overwrite to replace it.")
    } else {
        Ok(())
    }
}
