/* Swings up a pendulum with an exported planner, and with no Python. CMakeLists.txt builds it. */

#include <math.h>
#include <stdio.h>

#include "planner.h"

#define PI 3.14159265f

/* The real plant: an angle from upright, and its speed. */
static void move(float state[2], float torque) {
    float speed = state[1] + 0.05f * (15 * sinf(state[0]) + 3 * torque);
    state[1] = fminf(fmaxf(speed, -8), 8);
    state[0] = remainderf(state[0] + 0.05f * state[1], 2 * PI);
}

int main(void) {
    static planner_memory memory;
    float state[PLANNER_STATE_SIZE] = {PI, 0}, action[PLANNER_ACTION_SIZE];

    planner_reset(&memory, 0);
    for (int step = 1; step <= 200; step++) {
        int status = planner_step(&memory, state, NULL, action);
        if (status != PLANNER_OK) fprintf(stderr, "step %d has status %d\n", step, status);
        move(state, action[0]);
        if (step % 20 == 0) printf("after %4.1f s the angle is %6.3f\n", 0.05 * step, state[0]);
    }
    return fabsf(state[0]) < 0.05f ? 0 : 1;
}
