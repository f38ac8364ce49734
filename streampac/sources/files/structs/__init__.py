"""The layouts in which other programs save MATLAB files."""

from streampac.sources.files.request import Contents, Request
from streampac.sources.files.stored_arrays import Variables
from streampac.sources.files.structs import eeglab, fieldtrip, labchart, spike2
from streampac.sources.files.variables import read_variables

MATLAB_OBJECTS = (
    "It holds MATLAB objects, such as a table or a timeseries, which only MATLAB can read. "
    "Save the samples as a plain array, as from table2array."
)


def read_structs(request: Request, variables: Variables) -> Contents:
    """By the layout of the program that saved them, or else by the rules for any variables."""
    for program in (eeglab, fieldtrip, labchart, spike2):
        contents: Contents | None = program.read(request, variables)
        if contents:
            return contents
    return read_variables(request, variables)
