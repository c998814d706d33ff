"""Every threshold of the model check, with its reason.

On a long series every model fails some test. So most tests report a misfit only if it is significant, at `ALPHA`, and
also large enough to matter. Sizes are in standard deviations of the residuals unless a comment says otherwise.
"""

# Significance

# The level of each test. About ten tests together then raise a false alarm on under 3% of series.
ALPHA = 0.002
# A trend beside a reported step is what makes that finding false, so there it gets more of the false alarms.
TREND_BESIDE_STEP_ALPHA = 5 * ALPHA
# Denying an abrupt change is a claim of its own, so a move casts doubt on it sooner than it raises a warning.
ABRUPT_MOVE_ALPHA = 0.05

# What is tested

# With fewer residuals the tests have little power, and their large-sample p-values do not hold.
FEWEST_RESIDUALS = 12
# Residuals with no more spread than this differ only by rounding, and most tests would divide by it.
LEAST_RESIDUAL_SD = 1e-9
# Each series of a table costs a whole check, so at most this many are taken, evenly spaced.
MOST_COLUMNS = 30
# Each series fails by chance up to 3% of the time. Up to this share of failures is therefore only noted.
MOST_FAILING_SHARE = 0.1

# Wild values

# A normal value lies further out once in 16,000. Those that do are left out of the spread, and are winsorised here so
# that they do not fail the other tests too.
OUTLIER_SDS = 4
# No value nearer than this is called wild, however short the series. A normal one passes it once in 150,000.
LEAST_WILD_SDS = 4.5
# Counts and returns have a known scale, so their residuals are never judged against a smaller spread than that.
KNOWN_SCALE_SD = 1.0

# Seasons and calendars

# The log likelihood that a season must add to each point. It then explains about 3% of the variance.
LEAST_SEASON_GAIN = 0.015
# In cycles for each of a modelled season's own: a period this near a harmonic is that harmonic, changing slowly.
NEAR_HARMONIC = 0.06
# In the same unit: a period this near is the harmonic itself, which is no sign that the pattern changes.
ON_HARMONIC = 1e-3
# This many changes can follow a season up and down and leave none in the residuals, so the values are searched too.
CHANGES_THAT_HIDE_A_SEASON = 6
# In days. With longer steps no single date can stand out.
LONGEST_CALENDAR_STEP = 1
# A week or a day, in steps of days or hours. Such a season is real even where some dates stand out as well.
WEEKLY_AND_DAILY_PERIODS = (5, 7, 24, 168)

# Autocorrelation

# The lags that are summed to show a slow wander, which is faint at any one lag.
SUMMED_LAGS = 10
# The lags that are also tested one by one, since short memory shows most there.
SINGLE_LAGS = 3
# Box and Jenkins's rule: an autocorrelation is poorly estimated beyond a quarter of the series' length.
POINTS_PER_LAG = 4
# At the first lag of an AR(1), this makes the standard error of a mean 16% larger than the model takes it to be.
LEAST_AUTOCORRELATION = 0.15
# Autocorrelations with this sum more than double the variance of a mean.
LEAST_AUTOCORRELATION_SUM = 0.6

# Trends, shifts and bias. All three limits come to about 1% of the residuals' variance.

# The share of the variance that a trend must explain. Less hardly changes an interval.
LEAST_TREND_SHARE = 0.01
# A shift of this size in the middle of the series explains 1% of the variance.
LEAST_SHIFT = 0.2
# A bias of this size adds 1% to the mean squared error.
LEAST_BIAS = 0.1
# The points needed on each side of a shift. With fewer it cannot be told from a wild value or two.
FEWEST_BESIDE_SHIFT = 5

# The size of the noise

# Absolute residuals are capped here, so that heavy tails alone raise no alarm. It touches about 1% of normal values.
SIZE_CAP_SDS = 2.5
# Noise that grows or shrinks by this factor has about doubled or halved its variance.
LEAST_NOISE_RATIO = 1.4
# A burst lasts several steps, so the absolute residuals' autocorrelation is averaged over this many lags.
CLUSTERING_LAGS = 5
# Below this mean autocorrelation, one residual's size explains under 1% of the variance of a later one's.
LEAST_CLUSTERING = 0.1
# The residuals' mean square should be one. At these limits a 90% interval covers 98% and 81% of the values.
LEAST_VARIANCE = 0.5
MOST_VARIANCE = 1.6

# The shape of the noise

# The log likelihood that Student-t noise must add to each point: as much as a variance that is 2% smaller would.
LEAST_HEAVY_TAIL_GAIN = 0.01
# About the skewness of a gamma distribution of shape 8. With less, symmetric intervals are a fair approximation.
LEAST_SKEWNESS = 0.7

# Ties, which a continuous density cannot give

# With a larger share of exact zeros the series is intermittent, and its median is at or near zero.
MOST_ZERO_SHARE = 0.4
# With a larger share of values that equal the one before, runs of one value are common enough to pass for regimes.
MOST_TIED_SHARE = 0.35
# Rounding alone often repeats a value a few times, so only a longer run than this is called stuck.
LONGEST_HARMLESS_RUN = 3
# A run's p-value takes ties as independent, though a slow series ties in runs. So it is multiplied by this margin.
STUCK_P_VALUE_MARGIN = 100

# Reported changes, against models with none

# In log likelihood, for picking the place of a change. The first is free, so that a faint step is not lost to a line.
CHANGE_PLACE_COST = 3.0
# The highest degree of the rival polynomial. A staircase mimics a simple curve, and joined lines a more winding one.
RIVAL_DEGREE_FOR_STEPS = 2
RIVAL_DEGREE_FOR_SLOPES = 4
# A regime of no more points than this looks like a run of wild values. A line fits more points by chance than a level.
LONGEST_BRIEF_LEVEL = 3
LONGEST_BRIEF_SLOPE = 5
# In a shorter series a few points are a fair share of the whole, so no regime is called brief.
FEWEST_POINTS_FOR_BRIEF = 20

# Priors

# A fall in log density from the prior's peak. For a normal prior it is four standard deviations.
PRIOR_CONFLICT_FALL = 8.0
# Of power-scaling sensitivity. It is the threshold that the method's authors recommend.
PRIOR_SENSITIVITY = 0.05

# What only some models test

# A second look under a prior that expects small changes finds one if it leaves no change less probable than this...
MOST_NO_CHANGE_UNDER_TIGHT_PRIOR = 0.02
# ...or, for a single switch, if its Bayes factor is above this, which is strong evidence on Jeffreys' scale.
STRONG_BAYES_FACTOR = 10
# More values than this that were set aside as outliers can be the peaks of a season, so one is looked for.
MOST_OUTLIERS_WITHOUT_SEASON = 3
# A prior that holds sigma at more than this many times the residuals' size hides changes that the data show.
LEAST_SIGMA_EXCESS = 2
# Beyond this the series has no noise at all, so that any prior exceeds it and no change is hidden.
MOST_SIGMA_EXCESS = 1e4
# In a shorter series the lines take up so much of the noise that sigma rightly exceeds what is left.
FEWEST_POINTS_FOR_SIGMA_EXCESS = 20
# A variance that is stationary with less probability than this is taken to explode.
LEAST_STATIONARY_PROBABILITY = 0.02
# Growth is set against a parabola only where it is this surely explosive, since only then is a claim at stake.
SURELY_EXPLOSIVE = 0.9
# The points that this comparison needs, beyond two for each coefficient. With fewer, either curve fits by chance.
SPARE_POINTS_FOR_PARABOLA = 8
# In log likelihood: what one more parameter gains by chance, as in Akaike's criterion.
LEAST_PARABOLA_LEAD = 1.0

# Counts

# With fewer, Pearson's ratio is too far from its chi-squared law.
FEWEST_POINTS_FOR_DISPERSION = 8
# The counts' variance over the model's. At these limits a rate's standard error is 10% too small, or 20% too large.
MOST_DISPERSION = 1.2
LEAST_DISPERSION = 0.7

# Regimes that recur

# A regime is in use if it has this probability at some time: odds of four to one.
REGIME_IN_USE = 0.8
# A regime with fewer points than this in all could be a wild value or two.
FEWEST_POINTS_IN_REGIME = 2.5
# In log likelihood: what any fit gains by chance from letting the regimes depend on the last one.
LEAST_PERSISTENCE_GAIN = 1.0
# The share of the draws in which two regimes may have traded places. More would blend their estimates visibly.
MOST_TRADED_SHARE = 0.1
# A rival with this probability is a reason to distrust the regimes: a Bayes factor of three.
CONVINCING_RIVAL = 0.75
