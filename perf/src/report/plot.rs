//! What a plot shows.

/// Lines, points or bars on two axes. Series take their colours in the order that they are added.
///
/// Values that are not finite, or not positive on a logarithmic axis, leave a gap.
#[derive(Clone, Debug)]
pub struct Plot {
    pub(super) title: String,
    pub(super) x_label: String,
    pub(super) y_label: String,
    pub(super) log_x: bool,
    pub(super) log_y: bool,
    pub(super) y_reaches: Option<f64>,
    pub(super) shaded: Option<(f64, String)>,
    pub(super) categories: Vec<String>,
    pub(super) series: Vec<Series>,
}

#[derive(Clone, Debug)]
pub(super) struct Series {
    pub name: String,
    pub mark: Mark,
    pub points: Vec<(f64, f64)>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Mark {
    Line,
    Dots,
    Bars,
    Reference,
}

impl Plot {
    /// An empty plot. Each label should give its unit.
    pub fn new(title: &str, x_label: &str, y_label: &str) -> Self {
        Self {
            title: title.to_owned(),
            x_label: x_label.to_owned(),
            y_label: y_label.to_owned(),
            log_x: false,
            log_y: false,
            y_reaches: None,
            shaded: None,
            categories: Vec::new(),
            series: Vec::new(),
        }
    }

    fn with(
        mut self,
        name: &str,
        mark: Mark,
        points: impl IntoIterator<Item = (f64, f64)>,
    ) -> Self {
        let points = points.into_iter().collect();
        self.series.push(Series { name: name.to_owned(), mark, points });
        self
    }

    /// Adds a line through `points`.
    #[must_use]
    pub fn line(self, name: &str, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        self.with(name, Mark::Line, points)
    }

    /// Adds a dot at each of `points`.
    #[must_use]
    pub fn scatter(self, name: &str, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        self.with(name, Mark::Dots, points)
    }

    /// Adds a dashed line, for a target or a fair share. It takes no colour.
    #[must_use]
    pub fn reference(self, name: &str, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        self.with(name, Mark::Reference, points)
    }

    /// Names the places along the x axis, which are at 0, 1, 2 and so on.
    #[must_use]
    pub fn categories(mut self, names: impl IntoIterator<Item = impl ToString>) -> Self {
        self.categories = names.into_iter().map(|name| name.to_string()).collect();
        self
    }

    /// Adds one bar to each of the [`categories`](Self::categories).
    #[must_use]
    pub fn bars(self, name: &str, values: impl IntoIterator<Item = f64>) -> Self {
        self.with(name, Mark::Bars, values.into_iter().enumerate().map(|(x, y)| (x as f64, y)))
    }

    /// Makes the x axis logarithmic.
    #[must_use]
    pub fn log_x(self) -> Self {
        Self { log_x: true, ..self }
    }

    /// Makes the y axis logarithmic.
    #[must_use]
    pub fn log_y(self) -> Self {
        Self { log_y: true, ..self }
    }

    /// Stretches the y axis to hold `value`, so that several plots can share a scale.
    #[must_use]
    pub fn y_reaches(self, value: f64) -> Self {
        Self { y_reaches: Some(value), ..self }
    }

    /// Shades the plot from its left edge to `x`, as for a warm-up.
    #[must_use]
    pub fn shade_until(self, x: f64, label: &str) -> Self {
        Self { shaded: (x > 0.0).then(|| (x, label.to_owned())), ..self }
    }

    /// Whether it has no point to show.
    pub fn is_empty(&self) -> bool {
        self.points().next().is_none()
    }

    pub(super) fn shows(&self, &(x, y): &(f64, f64)) -> bool {
        let fits = |value: f64, log: bool| value.is_finite() && (value > 0.0 || !log);
        fits(x, self.log_x) && fits(y, self.log_y)
    }

    pub(super) fn points(&self) -> impl Iterator<Item = (f64, f64)> {
        let all = self.series.iter().flat_map(|series| series.points.iter().copied());
        all.filter(|point| self.shows(point))
    }
}
