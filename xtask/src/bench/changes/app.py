"""A small job with large imports, like most of what is deployed."""

import numpy
import pandas
import scipy.stats

frame: pandas.DataFrame = pandas.DataFrame({"x": numpy.arange(100.0)})
frame["y"] = numpy.sqrt(frame["x"])
print(scipy.stats.linregress(frame["x"], frame["y"]).slope)
