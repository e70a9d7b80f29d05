function solution = wpcn_solve(H, varargin)
% WPCN_SOLVE  Solve a batch of WPCN channels with the command `wpcn solve`.
%   s = wpcn_solve(H) takes uplink channels H: antennas x users, or antennas x users x draws.
%   s = wpcn_solve(H, 'power', '30 dBm', 'method', 'tdma', 'rate_weights', [2 1 1 1]) passes any
%   flag of `wpcn solve`, with _ for -. A value is text, numbers, or true for a bare flag.
%   'G' gives separate downlink channels. 'command' is the path of wpcn, if it is not on the PATH.
%
%   s has rate, tau, upper_bound, beams, powers, receivers and the rest of a Solution, with the
%   draws on the last axis, and status as text. User k receives G(:, k)' * s.beams.
%
%   It is tested under GNU Octave on Linux, with sh and tcsh. MATLAB and Windows are untested.

folder = tempname();
mkdir(folder);
cleanup = onCleanup(@() remove_folder(folder));
channels = fullfile(folder, 'channels.mat');
answer = fullfile(folder, 'solution.mat');
messages = fullfile(folder, 'messages.txt');
axes_names = {'antenna,user', 'antenna,user,sample'};
words = {'wpcn', 'solve', channels, '--variable=H', ['--axes=' axes_names{1 + (ndims(H) > 2)}], ...
         ['--out=' answer]};
links.H = H;
if mod(numel(varargin), 2)
    error('wpcn:options', 'options come in pairs of a name and a value');
end
for i = 1:2:numel(varargin)
    [name, value] = deal(char(varargin{i}), varargin{i + 1});
    flag = ['--' strrep(name, '_', '-')];
    if strcmp(name, 'G')
        links.G = value;
        words{end + 1} = '--downlink-variable=G';
    elseif strcmp(name, 'command')
        words{1} = char(value);
    elseif islogical(value)
        words = [words, repmat({flag}, 1, double(value))];
    elseif isnumeric(value)
        numbers = sprintf('%.17g,', value);
        words{end + 1} = [flag '=' numbers(1:end - 1)];
    else
        words{end + 1} = [flag '=' char(value)];
    end
end
save(channels, '-struct', 'links', '-v7');

line = strjoin(cellfun(@quoted, words, 'UniformOutput', false), ' ');
failed = run_line([line ' 2> ' quoted(messages)], folder);
said = strtrim(fileread(messages));
if failed
    error('wpcn:refused', '%s', regexprep(said, '^.*error: ', ''));
end
for found = regexp(said, 'wpcn: warning: ([^\n]*)', 'tokens')
    warning('wpcn:warning', '%s', found{1}{1});
end

solution = load(answer);
shapes = jsondecode(solution.shapes);
for name = fieldnames(shapes)'
    if ~strncmp(name{1}, 'system_', 7) && numel(shapes.(name{1})) > 1
        solution.(name{1}) = permute(solution.(name{1}), [2:numel(shapes.(name{1})), 1]);
    end
end
names = {'ok'; 'not_converged'; 'zero_channel'; 'energy_shortfall'; 'dependent_users'; ...
         'solver_failed'};
solution.status = names(double(solution.status(:)) + 1);
solution = rmfield(solution, 'shapes');
end

function failed = run_line(line, folder)
% MATLAB calls the user's own shell, which may be tcsh. So the line goes into a script for sh.
if ~ispc()
    script = fullfile(folder, 'solve.sh');
    file = fopen(script, 'w');
    fprintf(file, '%s\n', line);
    fclose(file);
    line = ['/bin/sh ' quoted(script)];
end
[failed, ~] = system(line);
end

function text = quoted(word)
% One word, in which the shell finds nothing to act on. tcsh acts on a ! even inside quotes.
if ~ispc()
    text = strrep(word, '''', '''\''''');
    text = ['''' strrep(text, '!', '''\!''') ''''];
elseif any(ismember(word, ['"%!' char([10 13])])) || word(end) == '\'
    error('wpcn:options', 'cmd.exe cannot be given %s safely; write a share as 0.5, not 50%%', word);
else
    text = ['"' word '"'];
end
end

function remove_folder(folder)
for entry = dir(folder)'
    if ~entry.isdir
        delete(fullfile(folder, entry.name));
    end
end
rmdir(folder);
end
