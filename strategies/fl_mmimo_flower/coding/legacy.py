"""The legacy API's parameters as the records that its clients' mods see."""

from flwr.app import Array, ArrayRecord, RecordDict
from flwr.common import Parameters


def as_content(name: str, parameters: Parameters) -> RecordDict:
    """In a record of this name."""
    kind = parameters.tensor_type
    arrays = {str(at): Array("", (), kind, blob) for at, blob in enumerate(parameters.tensors)}
    return RecordDict({name: ArrayRecord(arrays)})


def as_parameters(content: RecordDict, before: Parameters) -> Parameters:
    """What has become of `before`."""
    (record,) = content.array_records.values()
    kind = next((array.stype for array in record.values()), before.tensor_type)
    return Parameters([array.data for array in record.values()], kind)
