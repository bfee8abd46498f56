/* What an HLS master or media playlist (RFC 8216) refers to. */
#pragma once

#include "base/slice.h"

/* Enough of a body for playlist_is_recognised(). */
#define PLAYLIST_SIGNATURE_BYTES 10

bool playlist_is_recognised(struct slice start);

enum playlist_item {
	PLAYLIST_END,
	PLAYLIST_LINE, /* a segment, or in a master playlist a variant */
	PLAYLIST_ATTRIBUTE, /* an initialisation section, or another playlist */
};

/* Takes the next reference, as it is written. Decryption keys are left out. */
enum playlist_item playlist_next(struct slice *rest, struct slice *reference);
