//! Lawson and Hanson's active-set method, in f64. It minimises x·gram·x − 2 cross·x over x ≥ 0.

/// A Cholesky pivot below this fraction of its diagonal entry marks a column that the free columns already span.
const DEPENDENT: f64 = 1e-13;

/// The bytes that one [`ActiveSet`] holds.
pub fn bytes(rank: usize) -> usize {
    rank * (rank + 5) * 8
}

pub struct ActiveSet<'a> {
    gram: &'a [f64],
    rank: usize,
    width: usize,
    /// The starting guess before [`Self::solve`], and the solution after it.
    pub x: Vec<f64>,
    pub cross: Vec<f64>,
    /// The indices of the entries of `x` that are not held at zero.
    free: Vec<usize>,
    /// The Cholesky factor of the part of `gram` that belongs to the first `factored` indices in `free`.
    lower: Vec<f64>,
    factored: usize,
    /// The unconstrained minimiser over the free columns.
    target: Vec<f64>,
    /// Marks the entries of `x` that were freed but went straight back to zero. They are not tried again until freeing
    /// another entry has succeeded.
    barred: Vec<bool>,
}

impl<'a> ActiveSet<'a> {
    /// `gram` is a symmetric matrix with both triangles filled in, and with rows `width` apart.
    pub fn new(gram: &'a [f64], rank: usize, width: usize) -> Self {
        Self {
            gram,
            rank,
            width,
            x: vec![0.0; rank],
            cross: vec![0.0; rank],
            free: Vec::new(),
            lower: vec![0.0; rank * rank],
            factored: 0,
            target: vec![0.0; rank],
            barred: vec![false; rank],
        }
    }

    pub fn solve(&mut self) {
        self.free.clear();
        self.free.extend((0..self.rank).filter(|&k| self.x[k] > 0.0));
        self.factored = 0;
        self.barred.fill(false);
        self.descend();
        // Each round lowers the objective; the bound only guards against rounding making it cycle.
        for _ in 0..10 * self.rank {
            let Some(entering) = self.steepest() else { return };
            self.free.push(entering);
            self.descend();
            if self.x[entering] > 0.0 {
                self.barred.fill(false);
            } else {
                self.barred[entering] = true;
            }
        }
    }

    /// Among the entries of `x` that are held at zero, the one whose increase would lower the objective fastest.
    fn steepest(&self) -> Option<usize> {
        let slope = |k: usize| {
            let row = &self.gram[k * self.width..][..self.rank];
            let fitted = dot(row, &self.x);
            let slope = self.cross[k] - fitted;
            (row[k] > 0.0 && slope > 1e-13 * fitted).then(|| (slope / row[k].sqrt(), k))
        };
        let bound = (0..self.rank).filter(|&k| self.x[k] == 0.0 && !self.barred[k]);
        bound.filter_map(slope).max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, k)| k)
    }

    /// Moves `x` to the minimiser over the free entries. An entry that reaches zero on the way is held there.
    fn descend(&mut self) {
        loop {
            self.factorise();
            self.solve_for_target();
            let reach = |(at, (&k, &z)): (usize, (&usize, &f64))| {
                (z <= 0.0).then(|| (if self.x[k] > 0.0 { self.x[k] / (self.x[k] - z) } else { 0.0 }, at))
            };
            let blocked = self
                .free
                .iter()
                .zip(&self.target)
                .enumerate()
                .filter_map(reach)
                .min_by(|a, b| a.0.total_cmp(&b.0));
            for (&k, &z) in self.free.iter().zip(&self.target) {
                self.x[k] = blocked.map_or(z, |(share, _)| (self.x[k] + share * (z - self.x[k])).max(0.0));
            }
            match blocked {
                Some((_, at)) => self.bind(at),
                None => return,
            }
        }
    }

    fn bind(&mut self, at: usize) {
        self.x[self.free.remove(at)] = 0.0;
        self.factored = self.factored.min(at);
    }

    fn factorise(&mut self) {
        while self.factored < self.free.len() {
            let i = self.factored;
            let rank = self.rank;
            let gram = &self.gram[self.free[i] * self.width..];
            let (above, row) = self.lower.split_at_mut(i * rank);
            for j in 0..i {
                row[j] = (gram[self.free[j]] - dot(&row[..j], &above[j * rank..])) / above[j * rank + j];
            }
            let pivot = gram[self.free[i]] - dot(&row[..i], row);
            if pivot > DEPENDENT * gram[self.free[i]] {
                row[i] = pivot.sqrt();
                self.factored += 1;
            } else {
                self.bind(i);
            }
        }
    }

    /// Sets `target` by a forward and a backward substitution.
    fn solve_for_target(&mut self) {
        let z = &mut self.target;
        for (i, &k) in self.free.iter().enumerate() {
            let row = &self.lower[i * self.rank..];
            z[i] = (self.cross[k] - dot(&z[..i], row)) / row[i];
        }
        for i in (0..self.free.len()).rev() {
            let row = &self.lower[i * self.rank..];
            z[i] /= row[i];
            let solved = z[i];
            z[..i].iter_mut().zip(row).for_each(|(z, l)| *z -= solved * l);
        }
    }
}

pub fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}
