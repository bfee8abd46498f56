#include "node/parts.h"

const struct node_part upgrade_part = { 0 };
