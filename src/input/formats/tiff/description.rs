//! Parses the ImageDescription tag of a stack's first page, in which ImageJ and tifffile say how the pages are arranged
//! along axes such as time, depth and channel.

/// How a stack's pages are arranged.
pub struct Arrangement {
    /// The lengths of the axes, such as time and depth, along which the pages are arranged.
    pub shape: Vec<usize>,
    /// Whether the pages are the channels of one picture.
    pub are_bands: bool,
}

impl Arrangement {
    /// The default arrangement, in which all the pages lie along one axis. A single page gets no axis.
    pub fn plain(pages: usize) -> Self {
        Self { shape: if pages == 1 { Vec::new() } else { vec![pages] }, are_bands: false }
    }

    /// The arrangement that `description` declares for pages of the shape `page`, if it declares one.
    pub fn declared(description: &str, page: &[usize]) -> Option<Self> {
        if !description.starts_with("ImageJ=") {
            let json: serde_json::Value = serde_json::from_str(description).ok()?;
            let mut shape: Vec<usize> = serde_json::from_value(json.get("shape")?.clone()).ok()?;
            // The shape that tifffile declares may end with axes of length 1 that the page's shape lacks. They are
            // dropped.
            while !shape.ends_with(page) && shape.pop_if(|length| *length == 1).is_some() {}
            return Some(Self { shape: shape.strip_suffix(page)?.into(), are_bands: false });
        }
        let number = |key: &str| {
            description.lines().find_map(|line| line.strip_prefix(key)?.trim().parse::<usize>().ok())
        };
        let pages = number("images=")?;
        let lengths = ["frames=", "slices=", "channels="].into_iter().filter_map(number);
        let stated = Self {
            shape: lengths.filter(|&length| length > 1).collect(),
            are_bands: pages > 1 && number("channels=") == Some(pages),
        };
        Some(if stated.pages() == Some(pages) { stated } else { Self::plain(pages) })
    }

    /// The number of pages, or `None` if that overflows.
    pub fn pages(&self) -> Option<usize> {
        self.shape.iter().try_fold(1usize, |pages, &length| pages.checked_mul(length))
    }
}
