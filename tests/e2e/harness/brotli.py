"""Brotli's own decoder, from the library that curl brings."""
import ctypes

_FAILED, _FINISHED = 0, 1


def unbrotli(data, limit):
    """As much as `data` holds, up to `limit`, and whether its stream ended. None if it is wrong."""
    library = ctypes.CDLL("libbrotlidec.so.1")
    library.BrotliDecoderCreateInstance.restype = ctypes.c_void_p
    state = ctypes.c_void_p(library.BrotliDecoderCreateInstance(None, None, None))
    output = ctypes.create_string_buffer(limit)
    unread, room = ctypes.c_size_t(len(data)), ctypes.c_size_t(limit)
    result = library.BrotliDecoderDecompressStream(
        state, ctypes.byref(unread), ctypes.byref(ctypes.c_char_p(bytes(data))),
        ctypes.byref(room), ctypes.byref(ctypes.c_void_p(ctypes.addressof(output))), None)
    library.BrotliDecoderDestroyInstance(state)
    if result == _FAILED:
        return None, False
    return output.raw[:limit - room.value], result == _FINISHED and not unread.value
