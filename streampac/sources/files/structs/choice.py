"""Which of a file's structs is meant."""

from streampac.errors import StreampacError, listing
from streampac.sources.files.request import Request
from streampac.sources.files.stored_arrays import Struct


def chosen(request: Request, structs: list[Struct], samples_field: str) -> Struct | None:
    """None if there is none, or if --select names something else."""
    if request.select is not None:
        structs = [
            s for s in structs if request.select in (s.prefix[:-1], s.prefix + samples_field)
        ]
    if len(structs) > 1:
        names = listing(struct.prefix + samples_field for struct in structs)
        raise StreampacError(f"It holds several recordings: {names}. Choose with --select NAME.")
    return structs[0] if structs else None
