"""The tuned constants of the scorers, each with its reason. None of them bears on the guarantee."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Rows:
    """The most rows that each step reads, which bounds its time and memory."""

    #: The most cells, rows of a table, and other rows that the layer is solved on, which bounds its time and
    #: memory. A network is still trained on every revealed row.
    layer_cells: int = 20_000_000
    layer: int = 100_000
    layer_items: int = 20_000
    #: The most cells of a table that a screening reads.
    screening_cells: int = 1_500_000
    #: Past this many, a kernel uses only the rows that were revealed last.
    kernel: int = 20_000
    #: Enough rows to find a factor that many columns share.
    factors: int = 1500
    #: Enough rows to take a curve's line out of it.
    trends: int = 6000
    #: Enough rows to place the thresholds.
    thresholds: int = 2000
    #: Enough rows to place the ends of a few boxes.
    sum_of_boxes: int = 20_000
    #: Enough rows to place a few thresholds.
    box: int = 50_000
    #: Enough rows to place a few dozen centres.
    centres: int = 4000
    #: Enough rows for a share of variance.
    network_share: int = 2000
    #: Enough rows for a quantile of a guardrail's gains.
    guardrail: int = 2000


@dataclass(frozen=True)
class Prior:
    """What the last layer expects before it sees the data."""

    #: Weights are in units of the noise, so that one prior serves every outcome. This stands in for it in
    #: logits.
    logit_noise: float = 1.5
    #: In those units, the spread of an effect that many columns could still be hiding.
    hidden_effect: float = 0.4
    #: A network's output for one row is taken to be off by this share of its standard deviation.
    network_error: float = 0.4
    #: Log odds from which rules or boxes do not come back, so that later fits save the time of that search.
    hopeless_log_odds: float = -10.0
    #: The prior odds of some rule against the smooth fit. Real effects are often rules.
    rule_odds: float = 2.0
    #: The same for an effect that follows the baseline.
    baseline_odds: float = 0.5
    #: An alternative with a smaller posterior chance is dropped, as it would move no prediction.
    negligible: float = 5e-4
    #: The prior chance that a rule has one condition, and not two.
    one_condition: float = 0.2
    #: The prior odds that an arm is stronger or weaker by a factor, and that it is so by a constant. Most
    #: revealed rows are harmed, and there a stronger arm looks worse, so a constant is the riskier guess.
    arm_odds: tuple[float, float] = (2.0, 0.3)
    #: The prior odds of an arm's first, second and third further term.
    arm_term_odds: tuple[float, float, float] = (1.0, 0.5, 0.5)
    #: Against all of a table's features together, the prior weight of each of the others.
    arm_expert_weight: float = 0.2
    #: What a feature that surely matters scores, on the scale of a squared z-score.
    incumbent: int = 30
    #: Each end of an interval must earn this much in squared z-score, which chance hardly ever gives it.
    worth_an_end: float = 12.0
    #: The search for a sum of boxes needs this squared z-score from the smooth fit, and then from one quick
    #: box.
    least_signal_for_boxes: float = 25.0
    #: A component is a factor if its variance is so many times the most that independent columns would give.
    factor_above_noise: float = 1.3
    #: An outcome that has one value in a larger share of rows, such as revenue of 0, does not move by a
    #: shift.
    most_tied: float = 0.1
    #: The slope of normal scores is taken over this many standard deviations each way: a typical effect.
    typical_shift: float = 0.25
    #: The scores must be worth this many times the rows, which a normal sample seldom seems to be by chance.
    worth_normal_scores: float = 1.15
    #: They are not used if the outcome itself shows an effect whose z-score is higher by this much.
    lost_by_normal_scores: float = 0.75
    #: Nor are they if the two differ about the effect by this z-score, which noise alone seldom reaches.
    hausman_z_score: float = 3.0
    #: Where the noise is less, in standard deviations of the outcome, its shape is that of the baseline.
    #: Normal scores would then bend the model of the outcome, which the test needs.
    noise_for_normal_scores: float = 0.8
    #: The ridge penalties to choose from, for rows whose mean squared length is 1.
    sparse_penalties: tuple[float, float] = (1.0, 10.0)


@dataclass(frozen=True)
class LayerSizes:
    """How many features the last layer has and tries, and the rows that each kind needs."""

    #: Enough posterior draws to give a spread within about 10%. A family gains little from more.
    draws: int = 48
    #: Rounds of refitting the noise. Each fit starts from the one before, so few are needed.
    rounds: int = 2
    #: Newton's steps fall short, so logits get up to this many rounds.
    most_rounds: int = 8
    #: Those end when one moves the logits by a chi-squared under this.
    settled: float = 2.0
    #: On fewer rows, leave-one-out cannot tell whether a kernel helps.
    kernel_rows: int = 50
    #: On fewer rows, no factor can be told from noise.
    factor_rows: int = 20
    #: The most relevant inputs, which are all that the default's network reads.
    leading_inputs: int = 8
    #: The most inputs, curves and pairs in the layer at once. Its solve is cubic in their total.
    lines: int = 112
    curves: int = 24
    pairs: int = 12
    #: The inputs that are paired. The time grows with their square.
    pair_inputs: int = 128
    #: How many rules are fitted exactly, which bounds the time.
    rules: int = 192
    #: The thresholds of all columns together, which bounds the time.
    thresholds: int = 800
    #: The fewest and the most of those that one column gets.
    thresholds_a_column: tuple[int, int] = (3, 23)
    #: So many columns with the strongest signal may have more, as their thresholds can be placed better.
    refined_columns: int = 3
    #: The most thresholds that one of those may have.
    finest_thresholds: int = 100
    #: A rule with fewer rows on either side would only fit noise.
    rule_rows: int = 8
    #: Up to this many categories, every set of them is tried.
    few_levels: int = 6
    #: Gaps in fewer rows than this share stay at the column's centre.
    rare_gaps: float = 0.02
    #: A rule of two conditions shows in each one alone, so only this many of the best are paired with all
    #: others.
    anchors: int = 32
    #: A kernel's solve is cubic in the directions that the lines have, and in the landmarks.
    directions: int = 600
    landmarks: int = 300
    #: Landmarks lie along so many leading axes, each of which rests on at least so many rows.
    axes: int = 16
    rows_an_axis: int = 10
    #: Each factor is one more feature of the layer, whose solve is cubic in them.
    factors: int = 40
    #: The inputs that are tried for each arm, which has only a few terms to fill.
    arm_inputs: int = 4
    #: The kinds of curve that are tried for each such input.
    arm_curves: int = 3
    #: Under the width at which the layer adds a kernel, which columns chosen by the outcome would fool.
    sparse_columns: int = 100
    #: A column with fewer entries among the revealed rows would only fit noise.
    sparse_entries: int = 5
    #: The commonest words and phrases of a column. Rarer ones seldom hold enough rows to certify.
    words: int = 1000
    #: The topics that a model of embeddings is offered, and the rows that each needs for its mean to tell
    #: much.
    topics: int = 16
    rows_a_topic: int = 30
    #: A signal spread over many numeric columns is underrated if learned from cut rows, so it wants random
    #: ones.
    random_rows_a_column: int = 4


@dataclass(frozen=True)
class GraphTuning:
    """How the graph of an embedding's neighbours becomes coordinates."""

    #: With fewer distinct rows, a row's nearest are hardly of its kind.
    fewest_rows: int = 150
    #: Distances are taken along so many principal axes, each of which rests on at least so many rows.
    axes: int = 60
    rows_an_axis: int = 10
    #: Each row is joined to so many. Fewer did worse on digits.
    neighbours: int = 8
    #: The most bumps, and the rows for each, which leaves most clusters large enough to keep.
    landmarks: int = 200
    rows_a_landmark: int = 14
    #: It keeps a sum that hardly varies from being scaled up.
    ridge: float = 1e-4
    #: Enough for a few dozen kinds of row.
    coordinates: int = 32
    #: Each coordinate is scaled by what so many steps of a random walk on the graph leave of it.
    steps: int = 6


@dataclass(frozen=True)
class BoxTuning:
    """How a rule on columns, words, topics or concepts is searched for."""

    #: Rows outside the box count, all together, as about this many, and at most a third of those inside.
    outside_rows: int = 10
    #: The share of rows at either end that is too small to aim at.
    extreme: float = 0.02
    #: A box has few columns to spend, so it wants this share of the rows revealed at random first.
    random_share: float = 0.3
    #: A word or topic that the first cut leaves out is lost for good, so a rule on those wants more.
    random_share_for_terms: float = 0.45
    #: For the same reason, terms are listed by their gain plus so many spreads.
    benefit_of_doubt: float = 0.5
    #: A condition, once made, takes one of few places for good, so a box counts each spread this many times.
    wariness: float = 1.5
    #: How many boxes of each size are extended.
    beam: int = 4
    #: Passes in which each condition is set again, given the others.
    passes: int = 2
    #: A further condition must add this share of the gain that there is.
    worth_a_condition: float = 0.03
    #: Fine enough that a sharp threshold is missed by about a hundredth of the rows.
    bins: int = 40
    #: Times are cut by a unit that leaves this many thresholds, so a month goes by days and a day by hours.
    fewest_times: int = 10
    #: The share of a box's gain that a rounder threshold may cost.
    rounding_loss: float = 0.01
    #: A longer list of words or concepts is no longer read at a glance.
    most_wanted: int = 6
    most_barred: int = 4
    #: A row may have to meet so many lists, as in "snow and night".
    most_lists: int = 2
    #: A further word or concept must add this share of what the list gains.
    worth_a_term: float = 0.04
    #: A list is sought at so many levels of gain. A high one misses words, and a low one takes broad ones.
    aims: int = 3
    #: With more topics a rule gains a little, but is too long to read.
    most_topics: int = 24
    #: A topic needs about so many revealed rows for its name and its mean.
    rows_a_topic: int = 50


@dataclass(frozen=True)
class PointsTuning:
    """How a points score is searched for."""

    #: The most points for one condition, which people can add in their heads.
    most_points: int = 3
    #: The points that the strongest condition gets before rounding, in each of the ways that are tried.
    scales: tuple[float, ...] = (1.0, 1.6, 2.2, 2.8, 3.4)
    #: A shorter score is taken if it loses no more than this share of the gain.
    as_good: float = 0.02
    #: Larger points must gain this share more.
    worth_more_points: float = 0.003
    #: A step may drop a condition, so the search takes up to so many more than it has places.
    spare_steps: int = 2
    #: Gains are flattened from about this many times their mean size.
    soft_clip: float = 1.5
    #: Passes in which each condition is set again, given the others.
    passes: int = 2
    #: What a row counts for in placing a condition that does not decide its membership.
    other_rows: float = 0.01
    #: A range with two ends must gain this share more than one with a single end.
    worth_a_second_end: float = 0.1
    #: Two conditions that differ in a smaller share of rows say the same. Rounding may move one by half of
    #: it.
    alike: float = 0.08


@dataclass(frozen=True)
class FamilyTuning:
    """How a family of regions is made. These were chosen by replaying the posteriors of some 650 trials."""

    #: How far the posterior mean is moved towards each draw. A draw is a poorer region than one short of it.
    part: float = 0.55
    #: Each draw costs a search for its rule, so a shape uses only so many.
    draws_for_a_shape: int = 16
    #: In a larger study, only some draws are used, which bounds the memory. The next is the least share.
    rows_for_every_draw: int = 100_000
    sparsest_draws: int = 8
    #: The shares of the population, or of a budget, that the regions of the curve aim at.
    curve: tuple[float, ...] = (0.05, 0.1, 0.2, 0.3, 0.45, 0.65, 1.0)
    #: Revealed rows give a share only roughly, so each score is tried at these multiples of a budget.
    around_a_budget: tuple[float, float] = (0.85, 1.1)
    #: Cuts keep so many times a budget, so that the family can still differ about who is best.
    room_for_a_budget: float = 2.5
    #: A score with at most so many values, as one of points has, is tested at each.
    few_values: int = 19
    #: A region's critical value rises by this many standard errors for each factor of e less that it is
    #: expected to gain.
    handicap: float = 0.35
    #: A region whose critical value would rise by more is left out.
    most_handicap: float = 1.5
    #: That of a region of the first curve rises by no more than this, which costs under 0.005 in utility.
    handicap_of_the_curve: float = 0.8
    #: Two regions are alike if this share of their union is in both.
    alike: float = 0.85
    #: About the critical z-score of a family, for the chance that a region passes.
    usual_bar: float = 2.5
    #: The family is judged on this share of the region's random rows, but on a number between the next two.
    share_of_rows: float = 0.2
    most_rows: tuple[int, int] = (2000, 20_000)
    #: With fewer random rows in the region, it is judged on any that were revealed.
    fewest_rows: int = 10


@dataclass(frozen=True)
class NetworkTuning:
    """How the default's small network and a user's own are trained."""

    #: Few members and hidden units, as the outcomes are noisy and the rows few.
    members: int = 4
    hidden: int = 16
    #: Large batches and few steps, as a step costs more in overhead than in arithmetic.
    batch: int = 256
    steps_a_thousand_rows: int = 24
    #: On fewer rows, the layer never finds a use for the network.
    fewest_rows: int = 200
    #: The share of its steps that the network takes until something is seen that a line cannot fit.
    low_effort: float = 0.15
    #: On fewer rows, early stopping often keeps weights that are close to random, and categories are still
    #: new.
    fewest_rows_for_own: int = 200
    #: The random rows that a network wants before a cut, if there is no table for the layer to fall back on.
    rows_for_features: int = 1500
    #: A fifth of the rows is enough to stop early by, and for the last layer to judge the network by.
    hold_out_one_in: int = 5


ROWS = Rows()
PRIOR = Prior()
LAYER = LayerSizes()
GRAPH = GraphTuning()
BOX = BoxTuning()
POINTS = PointsTuning()
FAMILY = FamilyTuning()
NETWORK = NetworkTuning()
