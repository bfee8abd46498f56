/* The files of a DASH presentation (ISO/IEC 23009-1), by its templates, timelines and lists. */
#pragma once

#include "cache/manifest/manifest.h"

bool dash_read(struct manifest_reader *reader, struct slice text);
