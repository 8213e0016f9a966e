#!/usr/bin/env node
import { exposePortProgram } from '../src/cli/expose-port.js';
import { main } from '../src/cli/main.js';

void main(exposePortProgram(process.argv.slice(2)));
