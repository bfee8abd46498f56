/* What an HLS master or media playlist (RFC 8216) refers to. */
#pragma once

#include "base/slice.h"

/* Enough of a body for playlist_is_recognised(). */
#define PLAYLIST_SIGNATURE_BYTES 10

bool playlist_is_recognised(struct slice start);

/*
 * Takes the next reference, as written, to a playlist, segment or initialisation section; false
 * when there is none. Decryption keys are left out.
 */
bool playlist_next(struct slice *rest, struct slice *reference);
