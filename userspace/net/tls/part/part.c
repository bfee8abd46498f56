#include "node/parts.h"

const struct node_part tickets_part = { 0 };
