"""What every response distribution provides."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
import pandas as pd

from glmmcov._arrays import BoolArray, FloatArray
from glmmcov.errors import DataError, ModelError, unknown
from glmmcov.families.calculus import number
from glmmcov.families.links import Identity, Link, Log
from glmmcov.families.parameter import Parameter
from glmmcov.families.partials import OnePredictor, Partials
from glmmcov.families.response import GivenResponse, Response


@dataclass(frozen=True, init=False)
class Family(ABC):
    """A response distribution with its link.

    Subclass it to add a family; the manual's page "Writing your own" has a whole one.
    Throughout, `y` is the response, `weights` are prior weights, and `eta` is the
    linear predictor, which may have leading axes that `y` and `weights` lack. If the family has several
    `predictors`, they run along its first axis.

    Parameters
    ----------
    link : str or Link, optional
        By default the family's usual link.

    Attributes
    ----------
    name : str
    link : Link
    links : tuple of Link
        The links known by name; the first is the default.
    support : str
        The valid responses, in words that complete "The response must be ...".
    discrete : bool
        Whether the response is a count, or a count over its trials.
    has_trials : bool
        Whether it is a share of successes in some trials, as defaults are.
    has_dispersion : bool
        Whether its variance is σ² V(μ) / weight, for a σ that is estimated.
    reads_labels : bool
        Whether the response may be given as labels.
    draws_totals : bool
        Whether `draw_weighted` can stand for any number of like rows.
    exponential_family : bool
        Whether it is a GLM's: the link gives its mean, and `variance` its Fisher weights.
    known_variances : bool
        Whether the weights are the inverses of known variances, as under `sampling_variance=`.
    models_dispersion : bool
        Whether `dispformula=` may give its first parameter, or an ordinal's scale, a value for each row.
    ordered : bool
        Whether the response is one of some ordered categories, whose thresholds replace the intercept.
    nominal : bool
        Whether the response is one of some outcomes that have no order, or a count of each.
    categories : Index or None
        Those categories or outcomes, once a model has read them.
    predictors : tuple of str
        The names of its linear predictors. Most families have one, for the mean.
    concave : bool
        Whether the log-density is concave in η. A family for which it is not must say so.
    weights_multiply : bool
        Whether the weights multiply the log-density, instead of being trials or precisions.
    mass_at_zero : bool
        Whether a response of exactly zero has a positive probability.
    sigma : float
        σ, or 1 if there is none.
    parameters : tuple of Parameter
        Those that a fit estimates, such as a dispersion.

    Examples
    --------
    >>> import glmmcov as gc
    >>> [parameter.name for parameter in gc.families.NegativeBinomial().parameters]
    ['theta']
    """

    name: ClassVar[str]
    links: ClassVar[tuple[Link, ...]]
    support: ClassVar[str]
    discrete: ClassVar[bool] = False
    has_trials: ClassVar[bool] = False
    has_dispersion: ClassVar[bool] = False
    reads_labels: ClassVar[bool] = False
    draws_totals: ClassVar[bool] = False
    exponential_family: ClassVar[bool] = True
    models_dispersion: ClassVar[bool] = False
    #: Whether the response is normal, and the weights are the inverses of its variances.
    known_variances: ClassVar[bool] = False
    ordered: ClassVar[bool] = False
    nominal: ClassVar[bool] = False

    link: Link

    def __init__(self, link: str | Link | None = None) -> None:
        by_name = {known.name: known for known in self.links}
        if link is None:
            link = self.links[0]
        elif isinstance(link, str) and link in by_name:
            link = by_name[link]
        elif link in (Identity(), Log()) and isinstance(link, Link) and link.name in by_name:
            link = by_name[link.name]  # the family's own form of it knows the range of the mean
        elif not (isinstance(link, Link) and self.accepts(link)):
            raise ModelError(unknown(f"{self.name} link", getattr(link, "name", link), by_name))
        object.__setattr__(self, "link", link)

    @classmethod
    def accepts(cls, link: Link) -> bool:
        """Return whether `derivatives` is right for this link object.

        Parameters
        ----------
        link : Link

        Returns
        -------
        bool

        Examples
        --------
        >>> from glmmcov import families
        >>> families.Binomial.accepts(families.Probit()), families.Poisson.accepts(families.Probit())
        (True, False)
        """
        return link in cls.links

    @abstractmethod
    def in_support(self, y: FloatArray) -> BoolArray:
        """Return which responses are possible.

        Parameters
        ----------
        y : ndarray
            The responses; with trials, proportions.

        Returns
        -------
        ndarray of bool

        Examples
        --------
        >>> import numpy as np
        >>> from glmmcov import families
        >>> families.Poisson().in_support(np.array([2.0, 2.5, -1.0]))
        array([ True, False, False])
        """

    @abstractmethod
    def derivatives(self, y: FloatArray, weights: FloatArray, eta: FloatArray, order: int) -> list[FloatArray]:
        """Return each row's log-density, less `constant`, and its first `order` (up to 4) derivatives in η.

        Parameters
        ----------
        y : ndarray
            The responses; with trials, proportions.
        weights : ndarray
            Their prior weights; with trials, the numbers of trials.
        eta : ndarray
            The linear predictor.
        order : int
            The highest derivative wanted, from 0 to 4.

        Returns
        -------
        list of ndarray
            `order` + 1 arrays, each shaped as `eta`. The first is −∞ outside the link's domain.

        Examples
        --------
        >>> import numpy as np
        >>> from glmmcov import families
        >>> y, weights, eta = np.array([0.0, 2.0]), np.ones(2), np.zeros(2)
        >>> families.Poisson().derivatives(y, weights, eta, 1)
        [array([-1., -1.]), array([-1.,  1.])]
        """

    @property
    def predictors(self) -> tuple[str, ...]:
        """The names of the linear predictors."""
        return ("mean",)

    def partials(self, y: FloatArray, weights: FloatArray, eta: Any, order: int) -> Partials:
        """Return the log-density's derivatives in any of the predictors. With one, they are `derivatives`.

        Parameters
        ----------
        y : ndarray
            The responses; with trials, proportions.
        weights : ndarray
            Their prior weights; with trials, the numbers of trials.
        eta : ndarray
            The linear predictor, or with several a row for each.
        order : int
            The highest derivative that will be asked for, from 0 to 4.

        Returns
        -------
        callable
            Given the places of some predictors, it returns the derivative in those for each row.

        Examples
        --------
        >>> import numpy as np
        >>> from glmmcov import families
        >>> family = families.Multinomial(labels=["stay", "default", "prepay"])
        >>> partials = family.partials(np.array([[0.0], [1.0], [0.0]]), np.ones(1), np.zeros((2, 1)), 2)
        >>> partials(0).round(3), partials(0, 1).round(3)
        (array([0.667]), array([0.111]))
        """
        return OnePredictor(self, y, weights, eta, order)

    @abstractmethod
    def constant(self, y: FloatArray, weights: FloatArray) -> FloatArray:
        """Return the part of each row's log-density that is free of every parameter.

        Parameters
        ----------
        y : ndarray
            The responses; with trials, proportions.
        weights : ndarray
            Their prior weights; with trials, the numbers of trials.

        Returns
        -------
        ndarray
            One for each row.

        Examples
        --------
        >>> import numpy as np
        >>> from glmmcov import families
        >>> families.Poisson().constant(np.array([3.0]), np.ones(1)).round(3)  # −log 3!
        array([-1.792])
        """

    @abstractmethod
    def variance(self, mean: FloatArray) -> FloatArray:
        """Return the variance of a response of weight one, over `sigma` squared.

        Parameters
        ----------
        mean : ndarray
            The mean that the link gives.

        Returns
        -------
        ndarray
            One for each row.

        Examples
        --------
        >>> import numpy as np
        >>> from glmmcov import families
        >>> families.Binomial().variance(np.array([0.5, 0.1]))
        array([0.25, 0.09])
        """

    def deviance(self, y: FloatArray, weights: FloatArray, eta: FloatArray) -> FloatArray:
        """Return each row's deviance, not scaled by `sigma`. By default its best η is found by bisection.

        Parameters
        ----------
        y : ndarray
            The responses; with trials, proportions.
        weights : ndarray
            Their prior weights; with trials, the numbers of trials.
        eta : ndarray
            The linear predictor.

        Returns
        -------
        ndarray
            Twice the log-likelihood ratio to the row's best fit, times σ².

        Examples
        --------
        >>> import numpy as np
        >>> from glmmcov import families
        >>> y, weights, eta = np.array([0.0, 2.0]), np.ones(2), np.zeros(2)
        >>> families.Poisson().deviance(y, weights, eta).round(3)
        array([2.   , 0.773])
        """
        largest = 1e15 if self.in_support(np.array([2.0])).all() else 1 - 1e-12
        low, high = (np.full(np.shape(eta), end) for end in np.sort(self.link.predictor(np.array([1e-12, largest]))))
        with np.errstate(all="ignore"):
            for _ in range(80 if np.ptp([low, high]) > 1e3 else 36):
                middle = (low + high) / 2
                rising = self.derivatives(y, weights, middle, 1)[1] > 0
                low, high = np.where(rising, middle, low), np.where(rising, high, middle)
            best, found = (self.derivatives(y, weights, at, 0)[0] for at in (middle, eta))
        return 2 * self.sigma**2 * np.maximum(best - found, 0.0)

    def distribution(self, mean: FloatArray, weights: FloatArray) -> Any:
        """Return the responses' frozen scipy.stats distribution; for the binomial, that of the successes.

        Parameters
        ----------
        mean : ndarray
            The mean that the link gives.
        weights : ndarray
            Their prior weights; with trials, the numbers of trials.

        Returns
        -------
        frozen distribution
            `draw` and `tails` use it. A family that gives those two needs none.

        Examples
        --------
        >>> import numpy as np
        >>> from glmmcov import families
        >>> families.Poisson().distribution(np.array([3.0]), np.ones(1)).var()
        array([3.])
        """
        raise NotImplementedError(f"The {self.name} family has no distribution in scipy.stats.")

    def read_response(self, given: GivenResponse) -> Response:
        """Return the response in the form that the other methods take, or raise an error that names the rows.

        Parameters
        ----------
        given : GivenResponse
            The evaluated left side of the formula.

        Returns
        -------
        Response

        Examples
        --------
        >>> import numpy as np
        >>> from glmmcov import families
        >>> given = families.GivenResponse("y", [np.array([1.0]), np.array([3.0])], None, str)
        >>> response = families.Binomial().read_response(given)
        >>> response.y, response.trials
        (array([0.25]), array([4.]))
        """
        if len(given.columns) > 1:
            raise ModelError(f"cbind(successes, failures) is for the binomial family, not the {self.name}.")
        self.check_support(given.name, given.columns[0], given.rows)
        return Response(given.name, given.columns[0], given.prior_weights)

    def check_support(self, name: str, y: FloatArray, rows: Callable[[BoolArray], str]) -> None:
        """Raise an error if any response is impossible. `rows` names the rows that a mask selects.

        Parameters
        ----------
        name : str
            The response's name, for the message.
        y : ndarray
            The responses; with trials, proportions.
        rows : callable
            Turns a mask into words such as "rows 3 and 7".

        Raises
        ------
        DataError
            With the rows, and what the response must be.

        Examples
        --------
        >>> import numpy as np
        >>> from glmmcov import families
        >>> families.Poisson().check_support("claims", np.array([0.0, 3.0]), str)  # both are counts, so nothing happens
        """
        if (wrong := ~self.in_support(y)).any():
            raise DataError(
                f"The response {name!r} is {y[wrong][0]:g} in {rows(wrong)}. "
                f"For the {self.name} family it must be {self.support}."
            )

    def multipliers(self, response: Response) -> FloatArray:
        """Return how many times each row counts: the weights that are no part of its distribution.

        Parameters
        ----------
        response : Response

        Returns
        -------
        ndarray
            One for each row.

        Examples
        --------
        >>> import numpy as np
        >>> from glmmcov import families
        >>> response = families.Response("y", np.array([0.0, 2.0]), np.array([1.0, 3.0]))
        >>> families.Poisson().multipliers(response), families.Gaussian().multipliers(response)
        (array([1., 3.]), array([1., 1.]))
        """
        return response.weights if self.weights_multiply else response.weights / response.sampling_weights

    @property
    def weights_multiply(self) -> bool:
        """Whether the weights multiply the log-density, instead of being trials or precisions."""
        return self.discrete and not self.has_trials

    @property
    def mass_at_zero(self) -> bool:
        """Whether a response of exactly zero has a positive probability."""
        return self.discrete and not self.ordered and bool(self.in_support(np.zeros(1)).all())

    @property
    def categories(self) -> pd.Index | None:
        """The categories or outcomes of the response, if it has any."""
        return None

    @property
    def scores(self) -> FloatArray:
        """The number that stands for each of the `categories`."""
        return np.zeros(0)

    def with_categories(self, categories: pd.Index) -> Self:
        """Return the family for a response with these ordered categories.

        Parameters
        ----------
        categories : Index
            From the lowest to the highest.

        Returns
        -------
        Family
            Itself, unless it is `ordered` or `nominal`.

        Examples
        --------
        >>> from glmmcov import families
        >>> families.Ordinal().with_categories(["low", "high"]).parameters[0].name
        'threshold: low|high'
        """
        return self

    def probabilities(self, eta: FloatArray) -> FloatArray:
        """Return the probability of each of the `categories`, which run along the first axis.

        Parameters
        ----------
        eta : ndarray
            The linear predictor.

        Returns
        -------
        ndarray
            As (categories, rows).

        Examples
        --------
        >>> import numpy as np
        >>> from glmmcov import families
        >>> families.Ordinal(labels=["low", "high"], thresholds=[0.0]).probabilities(np.zeros(1))
        array([[0.5],
               [0.5]])
        """
        raise ModelError(f"The {self.name} family has no categories.")

    @property
    def core(self) -> "Family":
        """The family without any zero inflation or model for its dispersion."""
        return self

    def for_rows(self, matrices: Mapping[str, FloatArray]) -> Self:
        """Return the family for some rows, given their columns of `ziformula=` and `dispformula=`.

        Parameters
        ----------
        matrices : dict
            For "zi" and "disp", the columns and then the offset, as (columns + 1, rows).

        Returns
        -------
        Family
            Itself, unless it has either formula.

        Examples
        --------
        >>> import numpy as np
        >>> import glmmcov as gc
        >>> data = {"y": [1.0, 2.0, 3.0, 0.0, 2.0, 4.0], "z": [0, 0, 0, 1, 1, 1]}
        >>> family = gc.lmer("y ~ 1", data, dispformula="~ z").family
        >>> row = family.for_rows({"disp": np.array([[1.0], [1.0], [0.0]])})  # intercept, z and offset
        >>> row.tails(np.array([2.0]), np.ones(1), np.array([2.0]))[0]
        array([0.5])
        """
        return self

    def modelled(self, role: str) -> FloatArray:
        """Return each row's probability of an extra zero or its dispersion, after `for_rows`.

        Parameters
        ----------
        role : {"zi", "disp"}

        Returns
        -------
        ndarray
            One for each row.

        Examples
        --------
        >>> import numpy as np
        >>> import glmmcov as gc
        >>> data = {"y": [1.0, 2.0, 3.0, 0.0, 2.0, 4.0], "z": [0, 0, 0, 1, 1, 1]}
        >>> family = gc.lmer("y ~ 1", data, dispformula="~ z").family
        >>> rows = family.for_rows({"disp": np.array([[1.0, 1.0], [0.0, 1.0], [0.0, 0.0]])})
        >>> rows.modelled("disp").round(2)
        array([0.95, 1.7 ])
        """
        raise ModelError(f"This model has no {role}formula=.")

    def row_variance(self, weights: FloatArray, eta: FloatArray) -> FloatArray:
        """Return the variance of each row's response given its weight, over `sigma` squared.

        Parameters
        ----------
        weights : ndarray
            Their prior weights; with trials, the numbers of trials.
        eta : ndarray
            The linear predictor.

        Returns
        -------
        ndarray
            One for each row.

        Examples
        --------
        >>> import numpy as np
        >>> from glmmcov import families
        >>> families.Binomial().row_variance(np.array([10.0]), np.zeros(1))
        array([0.025])
        """
        return self.variance(self.link.mean(eta)) / weights

    @property
    def mean_is_the_links(self) -> bool:
        """Whether `mean` is the link's, and so is free of the family's parameters."""
        return True

    def mean(self, eta: FloatArray) -> FloatArray:
        """Return the mean response.

        Parameters
        ----------
        eta : ndarray
            The linear predictor.

        Returns
        -------
        ndarray
            One for each row.

        Examples
        --------
        >>> import numpy as np
        >>> from glmmcov import families
        >>> families.TruncatedPoisson().mean(np.zeros(1)).round(3)
        array([1.582])
        """
        return self.link.mean(eta)

    def marginal_mean(self, eta: FloatArray, variance: FloatArray) -> FloatArray:
        """Return the mean response, averaged over η + N(0, variance).

        Parameters
        ----------
        eta : ndarray
            The linear predictor.
        variance : ndarray
            The variance of the normal effects in each row.

        Returns
        -------
        ndarray
            One for each row.

        Examples
        --------
        >>> import numpy as np
        >>> from glmmcov import families
        >>> families.Poisson().marginal_mean(np.zeros(1), np.array([2.0])).round(3)
        array([2.718])
        """
        return self.link.marginal_mean(eta, variance)

    def draw(self, weights: FloatArray, eta: FloatArray, rng: np.random.Generator) -> FloatArray:
        """Return a response for each row; with trials, the number of successes.

        Parameters
        ----------
        weights : ndarray
            Their prior weights; with trials, the numbers of trials.
        eta : ndarray
            The linear predictor.
        rng : Generator
            The source of the random numbers.

        Returns
        -------
        ndarray
            One for each row.

        Examples
        --------
        >>> import numpy as np
        >>> from glmmcov import families
        >>> families.Binomial().draw(np.array([5.0, 5.0]), np.array([-40.0, 40.0]), np.random.default_rng(0))
        array([0., 5.])
        """
        drawn = self.distribution(self.link.mean(eta), weights).rvs(random_state=rng)
        return np.array(drawn, dtype=float, ndmin=np.ndim(eta))  # scipy gives a single row as a scalar

    def draw_weighted(self, weights: FloatArray, eta: FloatArray, rng: np.random.Generator) -> FloatArray:
        """Return a `y` that is as informative as its weight says: for a row that counts w times, the mean of w.

        Parameters
        ----------
        weights : ndarray
            Their prior weights; with trials, the numbers of trials.
        eta : ndarray
            The linear predictor.
        rng : Generator
            The source of the random numbers.

        Returns
        -------
        ndarray
            One for each row; with trials, a proportion.

        Examples
        --------
        >>> import numpy as np
        >>> from glmmcov import families
        >>> families.Poisson().draw_weighted(np.array([1e6]), np.zeros(1), np.random.default_rng(0)).round(1)
        array([1.])
        """
        return self.draw(weights, eta, rng) / (np.rint(weights) if self.has_trials else 1.0)

    def tails(self, y: FloatArray, weights: FloatArray, eta: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return the distribution function as P(Y < y), P(Y = y) and P(Y > y), so that neither tail rounds to one.

        Parameters
        ----------
        y : ndarray
            The responses; with trials, proportions.
        weights : ndarray
            Their prior weights; with trials, the numbers of trials.
        eta : ndarray
            The linear predictor.

        Returns
        -------
        tuple of three ndarray
            They add up to one. Quantile residuals are made from them.

        Examples
        --------
        >>> import numpy as np
        >>> from glmmcov import families
        >>> np.round(families.Binomial().tails(np.array([0.5]), np.array([2.0]), np.zeros(1)), 2).ravel()
        array([0.25, 0.5 , 0.25])
        """
        distribution = self.distribution(self.link.mean(eta), weights)
        if not self.discrete:
            return distribution.cdf(y), np.zeros(np.shape(eta)), distribution.sf(y)
        count = np.rint(y * weights if self.has_trials else y)
        return distribution.cdf(count - 1), distribution.pmf(count), distribution.sf(count)

    @property
    def linear(self) -> bool:
        """Whether the response is normal about η with one unknown σ, which can be profiled out."""
        return False

    @property
    def normal(self) -> bool:
        """Whether the response is normal about η, with any variances, so that Laplace's approximation is exact."""
        return self.linear

    @property
    def concave(self) -> bool:
        """Whether the log-density is concave in η. If not, a search steps with `information` where it must."""
        return True

    def contains(self, other: "Family") -> bool:
        """Return whether another family is this one, or a limit of it, so that their fits can be nested.

        Parameters
        ----------
        other : Family

        Returns
        -------
        bool

        Examples
        --------
        >>> from glmmcov import families
        >>> families.NegativeBinomial().contains(families.Poisson())
        True
        """
        return (self.name, self.link.name) == (other.core.name, other.link.name)

    @property
    def canonical(self) -> bool:
        """Whether the second derivative is free of the response, and so equals minus `information`."""
        return False

    def information(self, weights: FloatArray, eta: FloatArray) -> FloatArray:
        """Return the expectation of minus the second derivative in η.

        Parameters
        ----------
        weights : ndarray
            Their prior weights; with trials, the numbers of trials.
        eta : ndarray
            The linear predictor.

        Returns
        -------
        ndarray
            Fisher's weight for each row. Where it has no closed form, a positive number of its size serves.

        Examples
        --------
        >>> import numpy as np
        >>> from glmmcov import families
        >>> families.Binomial().information(np.array([8.0]), np.zeros(1))
        array([2.])
        """
        return weights * self.link.slope(eta) ** 2 / (self.sigma**2 * self.variance(self.link.mean(eta)))

    def typical_mean(self, y: FloatArray, weights: FloatArray) -> float:
        """Return a mean to start from, inside the link's domain.

        Parameters
        ----------
        y : ndarray
            The responses; with trials, proportions.
        weights : ndarray
            Their prior weights; with trials, the numbers of trials.

        Returns
        -------
        float

        Examples
        --------
        >>> import numpy as np
        >>> from glmmcov import families
        >>> round(families.Binomial().typical_mean(np.zeros(4), np.ones(4)), 2)
        0.1
        """
        return float(np.average(y, weights=weights))

    def latent_variance(self, mean: float) -> float:
        """Return the variance of a response on the link scale, for the intraclass correlation and R².

        This is the lognormal approximation of Nakagawa, Johnson & Schielzeth (2017) under the
        log link, and the delta method under any other.

        Parameters
        ----------
        mean : float
            A typical mean response.

        Returns
        -------
        float

        Examples
        --------
        >>> from glmmcov import families
        >>> families.Binomial("probit").latent_variance(0.3)
        1.0
        """
        at = np.array(mean)
        delta = float(self.sigma**2 * self.variance(at) / self.link.slope(self.link.predictor(at)) ** 2)
        return float(np.log1p(delta)) if self.link.multiplicative else delta

    @property
    def sigma(self) -> float:
        """The residual standard deviation or coefficient of variation; 1 where the family has none."""
        return 1.0

    def with_dispersion(self, dispersion: float) -> Self:
        """Return the family at another σ², or as it is if it has none.

        Parameters
        ----------
        dispersion : float
            σ².

        Returns
        -------
        Family

        Examples
        --------
        >>> from glmmcov import families
        >>> families.Gaussian().with_dispersion(4.0).sigma
        2.0
        """
        return self

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The parameters that a fit estimates. By default `parameter`, named for the attribute that it sets."""
        if self.parameter is None:
            return ()
        moved = self.with_parameter(self.parameter + 0.1)
        numbers = [name for name in ("sigma", *vars(self)) if isinstance(getattr(self, name), float)]
        name = next((name for name in numbers if getattr(moved, name) != getattr(self, name)), "parameter")
        return (Parameter(name.strip("_"), self.parameter, lambda value: getattr(self.with_parameter(value), name)),)

    def with_parameters(self, values: FloatArray) -> Self:
        """Return the family at other values of `parameters`, on the scales that are searched.

        Parameters
        ----------
        values : ndarray
            One for each of `parameters`.

        Returns
        -------
        Family
            A copy.

        Examples
        --------
        >>> import numpy as np
        >>> from glmmcov import families
        >>> families.Tweedie().with_parameters(np.array([0.0, 0.0])).power
        1.5
        """
        return self.with_parameter(number(values[0])) if len(values) else self

    def derivatives_in_parameters(self, y: FloatArray, weights: FloatArray, eta: FloatArray) -> FloatArray:
        """Return the derivatives of the log-density and of its first two in η, as (3, parameters, ..., rows).

        By default they are `parameter_derivatives`, or else differences.

        Parameters
        ----------
        y : ndarray
            The responses; with trials, proportions.
        weights : ndarray
            Their prior weights; with trials, the numbers of trials.
        eta : ndarray
            The linear predictor.

        Returns
        -------
        ndarray
            They are on the scales that are searched.

        Examples
        --------
        >>> import numpy as np
        >>> from glmmcov import families
        >>> y, weights, eta = np.array([0.0, 2.0]), np.ones(2), np.zeros(2)
        >>> families.StudentT().derivatives_in_parameters(y, weights, eta).shape
        (3, 2, 2)
        """
        with suppress(NotImplementedError):
            return np.array(np.broadcast_arrays(*self.parameter_derivatives(y, weights, eta)))[:, None]
        at = np.array([parameter.value for parameter in self.parameters])

        def after(step: FloatArray) -> FloatArray:
            return np.array(np.broadcast_arrays(*self.with_parameters(at + step).derivatives(y, weights, eta, 2)))

        return np.stack([(after(step) - after(-step)) / 2e-5 for step in 1e-5 * np.eye(len(at))], axis=1)

    def curvature_in_parameters(self, y: FloatArray, weights: FloatArray, eta: FloatArray) -> FloatArray:
        """Return the Hessian of the summed log-density in the parameters. It only steers, so differences serve.

        Parameters
        ----------
        y : ndarray
            The responses; with trials, proportions.
        weights : ndarray
            Their prior weights; with trials, the numbers of trials.
        eta : ndarray
            The linear predictor.

        Returns
        -------
        ndarray
            As (parameters, parameters).

        Examples
        --------
        >>> import numpy as np
        >>> from glmmcov import families
        >>> y, weights, eta = np.array([0.0, 2.0]), np.ones(2), np.zeros(2)
        >>> families.Gaussian().curvature_in_parameters(y, weights, eta).round(2)
        array([[-8.]])
        """
        at = np.array([parameter.value for parameter in self.parameters])
        here, *beside = (
            self.with_parameters(at + step).derivatives_in_parameters(y, weights, eta)[0].sum(axis=-1)
            for step in 1e-6 * np.eye(len(at) + 1, len(at), k=-1)
        )
        return (np.array(beside) - here) / 1e-6

    @property
    def search_basis(self) -> FloatArray:
        """Directions in `parameters`, as columns, that are of like size and far from collinear."""
        return np.eye(len(self.parameters))

    def largest_changes(self, steps: FloatArray, matrices: Mapping[str, FloatArray] | None = None) -> FloatArray:
        """Return the most by which steps in `parameters` change any row's value of one.

        Parameters
        ----------
        steps : ndarray
            A column for each, on the scales that are searched.
        matrices : dict, optional
            The rows, as `for_rows` takes them.

        Returns
        -------
        ndarray
            A number for each column.

        Examples
        --------
        >>> import numpy as np
        >>> import glmmcov as gc
        >>> gc.families.Gaussian().largest_changes(np.array([[0.5, -2.0]])).tolist()
        [0.5, 2.0]
        """
        return np.abs(steps).max(axis=0, initial=0.0)

    def dispersion_parameter(self, predictor: FloatArray) -> tuple[FloatArray, FloatArray | float]:
        """Return the first parameter's searched value and its slope, given its logarithm on the user's scale.

        Parameters
        ----------
        predictor : ndarray
            What `dispformula=` gives for each row.

        Returns
        -------
        value, slope : ndarray or float
            By default the parameter is searched as its logarithm, so they are `predictor` and 1.

        Examples
        --------
        >>> import numpy as np
        >>> from glmmcov import families
        >>> families.NegativeBinomial().dispersion_parameter(np.log([4.0]))
        (array([0.5]), array([-0.25]))
        """
        return predictor, 1.0

    def guess_parameters(self, y: FloatArray, weights: FloatArray, mean: FloatArray) -> FloatArray:
        """Return values of `parameters` to start from. By default `guess_parameter`, or else the present ones.

        Parameters
        ----------
        y : ndarray
            The responses; with trials, proportions.
        weights : ndarray
            Their prior weights; with trials, the numbers of trials.
        mean : ndarray
            The mean that the link gives.

        Returns
        -------
        ndarray
            On the scales that are searched.

        Examples
        --------
        >>> import numpy as np
        >>> from glmmcov import families
        >>> np.exp(families.Gaussian().guess_parameters(np.array([-2.0, 2.0]), np.ones(2), np.zeros(2)))
        array([2.])
        """
        with suppress(NotImplementedError):
            return np.array([self.guess_parameter(y, weights, mean)])
        return np.array([parameter.value for parameter in self.parameters])

    # A family with one parameter may give these four in place of the four above.

    @property
    def parameter(self) -> float | None:
        """The family's only parameter on the unbounded scale that is searched, if it has one to estimate."""
        return None

    def with_parameter(self, parameter: float) -> Self:
        """Return the family at another value of `parameter`.

        Parameters
        ----------
        parameter : float

        Returns
        -------
        Family
            A copy.

        Examples
        --------
        >>> from glmmcov import families
        >>> families.NegativeBinomial().with_parameter(0.5).theta
        4.0
        """
        raise NotImplementedError(f"The {self.name} family has no single parameter to estimate.")

    def parameter_derivatives(self, y: FloatArray, weights: FloatArray, eta: FloatArray) -> list[FloatArray]:
        """Return the derivatives in `parameter` of the log-density and of its first two derivatives in η.

        Parameters
        ----------
        y : ndarray
            The responses; with trials, proportions.
        weights : ndarray
            Their prior weights; with trials, the numbers of trials.
        eta : ndarray
            The linear predictor.

        Returns
        -------
        list of three ndarray

        Examples
        --------
        >>> import numpy as np
        >>> from glmmcov import families
        >>> y, weights, eta = np.array([0.0, 2.0]), np.ones(2), np.zeros(2)
        >>> families.Gaussian().parameter_derivatives(y, weights, eta)[0]
        array([-1.,  3.])
        """
        raise NotImplementedError(f"The {self.name} family has no single parameter to estimate.")

    def guess_parameter(self, y: FloatArray, weights: FloatArray, mean: FloatArray) -> float:
        """Return a moment estimate of `parameter`, to start from.

        Parameters
        ----------
        y : ndarray
            The responses; with trials, proportions.
        weights : ndarray
            Their prior weights; with trials, the numbers of trials.
        mean : ndarray
            The mean that the link gives.

        Returns
        -------
        float
            On the scale that is searched.

        Examples
        --------
        >>> import numpy as np
        >>> from glmmcov import families
        >>> families.Gaussian().guess_parameter(np.array([-1.0, 1.0]), np.ones(2), np.zeros(2))
        0.0
        """
        raise NotImplementedError(f"The {self.name} family has no single parameter to estimate.")

    def describe(self) -> str:
        """Return the family as a summary shows it.

        Returns
        -------
        str

        Examples
        --------
        >>> from glmmcov import families
        >>> families.NegativeBinomial(theta=2).describe()
        'negative_binomial (log), theta = 2, fixed'
        """
        # σ has its place in the table of variances.
        shown = [parameter for parameter in self.parameters[self.has_dispersion :] if not parameter.table]
        return ", ".join([f"{self.name} ({self.link.name})", *(f"{p.name} = {p.estimate:.4g}" for p in shown)])


AnyFamily = TypeVar("AnyFamily", bound=Family)


def changed(family: AnyFamily, **settings: Any) -> AnyFamily:
    """Return a copy with some settings changed. A subclass's constructor may take other arguments, so it is not run."""
    other = copy.copy(family)
    for name, value in settings.items():
        object.__setattr__(other, name, value)
    return other


def relinked(family: Family, link: str | Link | None) -> Family:
    """Return a family under any other link that is given, with the rest of its settings kept."""
    other = copy.copy(family)
    Family.__init__(other, family.link if link is None else link)
    return other


def keeps_density(family: Family, parent: type[Family]) -> bool:
    """Return whether a family's density is still a parent class's, so that the parent's closed forms hold."""
    return type(family).derivatives is parent.derivatives


def require_positive(family: str, **settings: Any) -> None:
    """Raise an error unless each setting of a family is a positive number."""
    for name, value in settings.items():
        if not (isinstance(value, Real) and 0 < float(value) < np.inf):
            raise ModelError(f"The {family} family's {name} must be positive and finite, not {value!r}.")


def trials_alone(response: Response, model: str) -> Response:
    """Return a response whose weights are its trials, if it has any, for a density that is not linear in them."""
    if response.trials is not None and (response.trials != response.weights).any():
        raise ModelError(
            f"In {model} the only weights are the numbers of trials. Leave out weights=, and repeat any rows "
            "that should count more than once."
        )
    return response
