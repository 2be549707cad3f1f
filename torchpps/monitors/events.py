"""TensorBoard's event files, written directly.

Importing the writers of torch or TensorBoard would cost more than all of a run's logging.
"""

import struct
import time
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TypeAlias

from tensorboard.compat.proto import event_pb2, summary_pb2, types_pb2
from tensorboard.plugins.hparams import plugin_data_pb2

Value: TypeAlias = summary_pb2.Summary.Value


class EventFile:
    """A new event file. It is open only while written, so there may be one for each seed."""

    def __init__(self, path: Path, *, restarts: bool = True) -> None:
        self._path = path
        path.parent.mkdir(parents=True, exist_ok=True)
        self._append(file_version="brain.Event:2")
        if restarts:
            # Tells an open TensorBoard to forget the folder's curves, which a resumed run repeats.
            self._append(session_log=event_pb2.SessionLog(status=event_pb2.SessionLog.START))

    def write(self, step: int, values: Iterable[Value]) -> None:
        self._append(step=step, summary=summary_pb2.Summary(value=values))

    def _append(self, **fields: object) -> None:
        event = event_pb2.Event(wall_time=time.time(), **fields).SerializeToString()
        length = struct.pack("<Q", len(event))
        with self._path.open("ab") as file:
            file.write(length + _checksum(length) + event + _checksum(event))


def scalar(tag: str, number: float) -> Value:
    return Value(tag=tag, simple_value=number)


def image(tag: str, png: bytes, size: tuple[int, int]) -> Value:
    picture = summary_pb2.Summary.Image(
        width=size[0], height=size[1], colorspace=3, encoded_image_string=png
    )
    return Value(tag=tag, image=picture)


def text(tag: str, markdown: str) -> Value:
    value = Value(tag=tag)
    value.metadata.plugin_data.plugin_name = "text"
    value.tensor.dtype = types_pb2.DT_STRING
    value.tensor.string_val.append(markdown.encode())
    return value


def hyperparameters(settings: Mapping[str, object]) -> Value:
    """A row of the HParams table, whose metrics are the last values of the scalars."""
    content = plugin_data_pb2.HParamsPluginData()
    content.session_start_info.start_time_secs = time.time()
    for name, setting in settings.items():
        entry = content.session_start_info.hparams[name]
        if isinstance(setting, bool):
            entry.bool_value = setting
        elif isinstance(setting, int | float):
            entry.number_value = setting
        else:
            entry.string_value = str(setting)
    value = Value(tag="_hparams_/session_start_info")
    value.metadata.plugin_data.plugin_name = "hparams"
    value.metadata.plugin_data.content = content.SerializeToString()
    value.tensor.dtype = types_pb2.DT_FLOAT
    value.tensor.float_val.append(0)
    return value


def _crc_of_byte(crc: int) -> int:
    for _ in range(8):
        crc = crc >> 1 ^ (0x82F63B78 if crc & 1 else 0)
    return crc


_CRC_TABLE = [_crc_of_byte(byte) for byte in range(256)]


def _checksum(content: bytes) -> bytes:
    """The masked CRC-32C of the TFRecord format."""
    crc, table = 0xFFFFFFFF, _CRC_TABLE
    for byte in content:
        crc = table[crc & 0xFF ^ byte] ^ crc >> 8
    crc ^= 0xFFFFFFFF
    return struct.pack("<I", ((crc >> 15 | crc << 17) + 0xA282EAD8) & 0xFFFFFFFF)
