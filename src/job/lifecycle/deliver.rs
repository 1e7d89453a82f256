//! Brings a matrix's W and H from all the processes to the result, with their labels, the markers and the samples'
//! fits.

use super::conclude::Solved;
use super::publish::{Extras, Results, publish, publish_piece};
use super::solve::Planned;
use super::{excerpts, relay};
use crate::engine::pass::batches;
use crate::engine::solution::FactorRows;
use crate::error::Result;
use crate::output::Outcome;
use crate::output::folder::{Folder, SolverRun, TOTALS, piece_name};
use crate::output::tables::factor::Piece;
use crate::output::tables::{Factor, TableName, feature_labels, names_as_labels};
use crate::runtime::{Cluster, Share, Step};
use crate::store::Names;

/// A model's W as a result presents it. It is not written again, but the summary and the report describe it.
pub struct ModelW<'m> {
    pub rows: FactorRows,
    pub feature_names: Option<&'m Names>,
    pub component_names: &'m [Option<String>],
}

impl Planned<'_, '_> {
    /// Collects what [`publish`] needs about the run that the job kept. `factors` supplies the rows of that run's
    /// factors.
    pub fn results<'f>(
        &'f self,
        samples: usize,
        solved: &Solved,
        factors: Vec<Factor<'f>>,
        extras: Extras<'f>,
    ) -> Results<'f> {
        let spent = self.engine.spent();
        let last = solved.trace[solved.trace.len() - 1];
        Results {
            identity: &self.identity,
            samples,
            input_norm: solved.input_norm,
            reads: spent.reads,
            rank: solved.factors.order().len(),
            solver: solved.solver,
            end: Step { passes: spent.passes, seconds: spent.seconds, ..last },
            stop_reason: solved.stop_reason,
            trace: solved.trace.clone(),
            factors,
            extras: Extras {
                restarts: solved.restarts.clone(),
                consensus: solved.consensus.clone(),
                ..extras
            },
        }
    }

    /// Writes the result, with W and H. If `model` is given, W is that model's and is not written again. Only the
    /// leading process gets the outcome.
    pub fn deliver(
        &self,
        solved: &Solved,
        model: Option<ModelW<'_>>,
        solvers: Vec<SolverRun>,
    ) -> Result<Option<Outcome>> {
        let Self { job, dataset, own_samples, .. } = self;
        let cluster = job.context.cluster;
        let weights = solved.factors.factor(solved.weights);
        let rank = weights.rank;
        let components = match &model {
            Some(model) => model.rows.clone(),
            None => solved.factors.factor(1 - solved.weights).gathered(&job.context)?,
        };
        let mut markers = None;
        if job.settings.markers {
            let sums = components.column_sums(&job.context)?.iter().map(|column| column.sum).collect();
            markers = Some(job.markers(&self.engine, dataset, &weights.times(sums))?);
        }

        let mut sample_fits = None;
        if job.settings.output.sample_fit {
            let input = if dataset.double { self.input::<f64>(rank)? } else { self.input::<f32>(rank)? };
            let figures =
                self.engine.sample_fits(&input, solved.factors.factor(0), solved.factors.factor(1))?;
            sample_fits = Some((figures, relay::gathered_labels(dataset.labels.as_ref(), &job.context)?));
        }

        let misfit = self.misfit(solved)?;
        let excerpts = dataset.excerpts.as_ref().map(|own| {
            excerpts::of_heaviest((own, own_samples.clone()), weights, job.settings.output.scaling, cluster)
        });
        let excerpts = excerpts.transpose()?.unwrap_or_default();

        let rows_of_h = weights.batches(own_samples.clone()).map(|rows| weights.read(rows));
        let is_split = job.settings.output.split_h && job.dir.is_some();
        if !cluster.leads() && !is_split {
            relay::serve(cluster, rows_of_h, dataset.labels.as_ref())?;
            return Ok(None);
        }
        let is_new = model.is_none();
        let features = if is_new { dataset.features() } else { components.count };
        let names = model.as_ref().map_or(dataset.feature_names.as_ref(), |model| model.feature_names);
        let labels = names.map(|names| names_as_labels("feature", names));
        let labels = labels.or_else(|| Some(feature_labels(None, &dataset.learned.as_ref()?.kept)));
        let mut w = Factor::new(TableName::W, (features, "feature"), labels, |sink| {
            batches(features, rank).try_for_each(|rows| match is_new {
                true => sink(&dataset.spread(rows, rank, &|rows| components.read(rows))?),
                false => sink(&components.read(rows)?),
            })
        });
        w.is_new = is_new;
        let samples = self.layout.input_shape.0;
        // Under `split_h` a process writes its own rows, and fetches none from the others.
        let (count, sources) =
            if is_split { (own_samples.len(), Cluster::of(Share::WHOLE)) } else { (samples, cluster) };
        let mut h = Factor::new(
            TableName::H,
            (count, "sample"),
            relay::labels(sources, dataset.labels.as_ref()),
            |sink| relay::rows(sources, rows_of_h).try_for_each(|rows| sink(&rows?)),
        );
        h.piece = is_split.then_some(Piece {
            process: cluster.share.index,
            first: own_samples.start,
            among: samples,
        });
        let names = model
            .as_ref()
            .map(|model| model.component_names)
            .or(self.known.as_ref().map(|known| &known.names[..]));
        let mut matches = self
            .catalogue
            .as_ref()
            .map_or(Ok(Vec::new()), |catalogue| catalogue.matches(&components, dataset))?;
        matches
            .iter_mut()
            .take(self.known.as_ref().map_or(0, |known| known.w.columns))
            .for_each(|known| *known = None);
        let sample_table =
            sample_fits.as_ref().map(|(figures, labels)| job.sample_table(figures, labels.as_ref()));
        let extras = Extras {
            markers,
            samples: sample_table.transpose()?,
            matches,
            excerpts,
            misfit,
            known_components: self.known.as_ref().map(|known| known.w.columns),
            solvers,
            names: names.unwrap_or_default().to_vec(),
            ..Extras::default()
        };
        let results = self.results(samples, solved, vec![w, h], extras);
        if is_split {
            return self.publish_in_pieces(results);
        }
        let outcome = publish(job, dataset, results)?;
        cluster.dismiss()?;
        Ok(Some(outcome))
    }

    /// Has each process write its own piece of H, in a staging folder that the leading process makes.
    fn publish_in_pieces(&self, results: Results<'_>) -> Result<Option<Outcome>> {
        let job = self.job;
        let cluster = job.context.cluster;
        // If the job fails, dropping `staging` removes the pieces of H that the other processes wrote there.
        let staging = job.folder.as_ref().map(Folder::stage).transpose()?;
        let files = [format!("H.{}", job.settings.output.format), TOTALS.into()];
        let names = (0..cluster.share.count)
            .flat_map(|process| files.iter().map(move |file| piece_name(file, process)));
        let place = job
            .folder
            .as_ref()
            .zip(staging.as_ref())
            .map(|(folder, staging)| folder.expect(staging, names.collect()));
        let place = cluster.gather(place.transpose()?)?.swap_remove(0).unwrap_or_default();
        if !cluster.leads() {
            relay::serve_written(cluster, &publish_piece(job, &self.dataset, results, &place)?)?;
            return Ok(None);
        }
        let outcome = publish(job, &self.dataset, results)?;
        cluster.dismiss()?;
        Ok(Some(outcome))
    }
}
