"""Whether a video file ends before its headers say. FFmpeg does not tell, and durations are too rough for one frame."""

import os
from typing import BinaryIO

_UNSTATED = 0xFFFFFFFF  # the size that a recorder writes when it cannot come back to the header
_ASF_PROPERTIES = bytes.fromhex("a1dcab8c47a9cf118ee400c00c205365")  # opens the object that has a WMV file's size
_ASF_SIZE_AT, _ASF_HEADER = 40, 2**16
_FIRST_BOXES = (b"ftyp", b"moov", b"mdat", b"wide", b"free")


def is_cut_off(file: BinaryIO) -> bool:
    """For AVI, MP4, QuickTime and WMV; False for any other. It leaves the file at its start."""
    length, _ = file.seek(0, os.SEEK_END), file.seek(0)
    head = file.read(_ASF_HEADER)
    if head.startswith(b"RIFF"):
        stated = _end_of_chunks(file)
    elif head[4:8] in _FIRST_BOXES:
        stated = _end_of_media_boxes(file, length)
    elif (properties := head.find(_ASF_PROPERTIES)) >= 0:
        stated = int.from_bytes(head[properties + _ASF_SIZE_AT :][:8], "little")
    else:
        stated = 0
    file.seek(0)
    return stated > length


def _end_of_chunks(file: BinaryIO) -> int:
    """An AVI file has one for each gigabyte."""
    end = file.seek(0)
    while (header := file.read(8)).startswith(b"RIFF") and (size := int.from_bytes(header[4:], "little")) != _UNSTATED:
        end = file.seek(end + 8 + size)
    return end


def _end_of_media_boxes(file: BinaryIO, length: int) -> int:
    """Other boxes do not count, since some cameras append bytes that only look like one."""
    start = end = 0
    while start < length:
        file.seek(start)
        header = file.read(16)
        size = int.from_bytes(header[:4])
        if size == 1:  # it takes 64 bits
            size = int.from_bytes(header[8:])
        if size < 8:  # 0 is a box that runs to the end of the file
            break
        start += size
        if header[4:8] == b"mdat":
            end = start
    return end
