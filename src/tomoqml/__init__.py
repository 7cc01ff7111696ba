from ._basis import band_basis
from ._errors import AnalysisWarning, InputError
from ._estimator import Estimator, plan
from ._model.bins import Bins
from ._model.field import Field
from ._model.noise import DenseNoise, Noise, PixelNoise, SpectrumNoise, WhiteNoise
from ._model.weights import Weights
from ._result import Result
from ._simulate import simulate
from ._sphere.window import pixel_window
