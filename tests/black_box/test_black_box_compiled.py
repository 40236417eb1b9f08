"""Compiled models through the C interface, from a plain C library and from Cython."""

import ctypes
import importlib.util
import multiprocessing
import pickle
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import numpy as np
import pytest
from cases import CONC, MICHAELIS_MENTEN
from scipy import LowLevelCallable

import pyident
from pyident import Model, ModelError, Problem

INCLUDE = Path(pyident.__file__).with_name("include")
DATA = {
    "conc": CONC,
    "rate": 210 * CONC / (0.06 + CONC) + np.random.default_rng(0).normal(0, 8, 12),
}
NAMES = {"arguments": ["conc", "Vm", "K"], "outputs": "rate"}

C_SOURCE = """
#include "pyident_model.h"

pyident_model_v1 saturation;

int saturation(int n_rows, int n_predictors, const double* conc, int n_values,
               const double* values, int n_outputs, double* rate, void* user_data) {
  if (n_predictors != 1 || n_values != 2 || n_outputs != 1) return PYIDENT_ERROR;
  if (values[1] <= 0) return PYIDENT_REJECT;
  const double gain = user_data ? *(const double*)user_data : 1;
  for (int i = 0; i < n_rows; ++i) rate[i] = gain * values[0] * conc[i] / (values[1] + conc[i]);
  return PYIDENT_OK;
}
"""
CYTHON_SOURCE = """
from pyident_model cimport PYIDENT_ERROR, PYIDENT_OK, pyident_model_v1

cdef extern from "Python.h":
    int PyGILState_Check() nogil

cdef api int saturation(
    int n_rows, int n_predictors, const double* conc, int n_values, const double* values,
    int n_outputs, double* rate, void* user_data
) except -1 nogil:
    cdef int i
    if PyGILState_Check():
        return PYIDENT_ERROR
    if values[1] > 100:
        raise OverflowError("K is too large")
    for i in range(n_rows):
        rate[i] = values[0] * conc[i] / (values[1] + conc[i])
    return PYIDENT_OK

cdef pyident_model_v1* checked = saturation
"""


def compiled(source, *flags):
    if not (compiler := shutil.which("cc")):
        pytest.skip("there is no C compiler")
    library = source.with_suffix(".so")
    command = [compiler, "-shared", "-fPIC", f"-I{INCLUDE}", *flags, source, "-o", library]
    subprocess.run(command, check=True)
    return library


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    source = tmp_path_factory.mktemp("c") / "model.c"
    source.write_text(C_SOURCE)
    return compiled(source, "-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror")


@pytest.fixture(scope="module")
def cython_module(tmp_path_factory):
    pytest.importorskip("Cython")
    source = tmp_path_factory.mktemp("cython") / "kinetics.pyx"
    source.write_text(CYTHON_SOURCE)
    subprocess.run([sys.executable, "-m", "cython", "-3", f"-I{INCLUDE}", source], check=True)
    path = compiled(source.with_suffix(".c"), f"-I{sysconfig.get_path('include')}")
    spec = importlib.util.spec_from_file_location("kinetics", path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def fit_of(model, K=0.1, **options):
    return pyident.fit(Problem(model, DATA, {"Vm": 200, "K": K}), **options)


def assert_fits_as_text(found, gain=1):
    expected = fit_of(MICHAELIS_MENTEN)
    np.testing.assert_allclose(found.estimates * [gain, 1], expected.estimates, rtol=1e-4)
    np.testing.assert_allclose(found.stderr * [gain, 1], expected.stderr, rtol=1e-4)
    assert pyident.reliability(found).verdict == "reliable"


def test_a_library_by_its_path_also_in_a_spawned_process(library):
    model = Model.from_c(library, "saturation", **NAMES, thread_safe=True)
    assert (model.text, str(model)) == (None, "rate = saturation(conc, Vm, K)")
    here = fit_of(model, starts=8, workers=2)
    assert_fits_as_text(here)
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        there = pool.apply_async(fit_of, (model,), {"starts": 8, "workers": 1}).get(120)
    assert there.estimates.tolist() == here.estimates.tolist()
    assert there.problem.model == model


def test_a_ctypes_pointer_and_a_low_level_callable_with_user_data(library):
    function = ctypes.CDLL(library).saturation
    model = Model.from_c(function, **NAMES)
    assert_fits_as_text(fit_of(model))
    with pytest.raises(pickle.PicklingError, match="path of the library"):
        pickle.dumps(model)

    count, array = ctypes.c_int, ctypes.POINTER(ctypes.c_double)
    function.argtypes = [count, count, array, count, array, count, array, ctypes.c_void_p]
    gain = ctypes.c_double(2)
    wrapped = LowLevelCallable(function, ctypes.cast(ctypes.pointer(gain), ctypes.c_void_p))
    assert_fits_as_text(fit_of(Model.from_c(wrapped, **NAMES)), gain=2)


def test_a_cffi_pointer(library):
    ffi = pytest.importorskip("cffi").FFI()
    ffi.cdef("int saturation(int, int, const double*, int, const double*, int, double*, void*);")
    opened = ffi.dlopen(str(library))
    assert_fits_as_text(fit_of(Model.from_c(opened.saturation, **NAMES)))


@pytest.mark.slow
def test_cython_runs_without_the_gil_and_its_exception_arrives_as_itself(cython_module):
    capsule = cython_module.__pyx_capi__["saturation"]
    wrapped = LowLevelCallable.from_cython(cython_module, "saturation")
    for source in ((cython_module, "saturation"), (capsule,), (wrapped,)):
        model = Model.from_c(*source, **NAMES)
        assert_fits_as_text(fit_of(model))
    with pytest.raises(OverflowError, match="K is too large"):
        fit_of(model, K=200)


def test_return_codes(library):
    model = Model.from_c(library, "saturation", **NAMES)
    assert_fits_as_text(fit_of(model, K=5))
    with pytest.raises(ModelError, match="saturation gives no finite value"):
        fit_of(model, K=-1)
    too_many = Model.from_c(library, "saturation", **NAMES | {"outputs": ["rate", "other"]})
    with pytest.raises(ModelError, match=r"error code -1.*2 output"):
        fit_of(too_many)


def test_what_is_not_such_a_function_is_refused(library):
    wrong = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double)(abs)
    for source, message in [
        ((library, "missing"), "has no function 'missing'"),
        ((library,), "Name the function"),
        ((library.with_name("absent.so"), "saturation"), "cannot be loaded"),
        ((wrong,), r"declared as 'double \(double\)'"),
        ((abs,), "from_black_box"),
        ((np, "saturation"), "nor a Cython module"),
    ]:
        with pytest.raises(ModelError, match=message):
            Model.from_c(*source, **NAMES)
